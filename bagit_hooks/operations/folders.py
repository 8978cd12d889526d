"""What operations do for a plain folder that they need not do for a bag."""

import os
from collections.abc import Iterator

from msgspec.structs import replace

from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.volumes import split_volume
from bagit_hooks.reading.folders.ignoring import without_clutter
from bagit_hooks.reading.orders import Reading, ReadOrder
from bagit_hooks.reading.paths import is_under
from bagit_hooks.stores.settings import Stores
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home


class Folders:
    """Says which places are plain folders, and which of their files belong to the package."""

    def __init__(self, holdings: Holdings, stores: Stores) -> None:
        self._holdings = holdings
        self._stores = stores
        self._holders: dict[str, Package | None] = {}

    def order(self, order: ReadOrder, package: Package | None, is_asked: bool = False) -> ReadOrder:
        """The order, for a folder if that is what the place holds. A bag never becomes one."""
        store, recorded = self._stores.of(order.place), tuple[str, ...]()
        if package and package.is_registered:
            is_folder, recorded = package.version.folder, package.version.ignore
        else:
            parent = os.path.dirname(split_volume(order.place)[1])
            is_folder = is_asked or (store.folders and parent == store.path)
        if not is_folder:
            return order
        return replace(order, is_folder=True, ignore=(*recorded, *store.ignore))

    def own_files(self, package: Package | None, place: str, reading: Reading) -> Reading:
        """The reading without the clutter that is no part of a plain folder's package."""
        version = package.version if package and package.is_registered else None
        # A read that checks no manifest does not tell a bag from a folder.
        is_folder = reading.facts.is_folder or not reading.facts.is_validated
        if not is_folder or not (version.folder if version else reading.facts.is_folder):
            return reading

        def registered() -> Iterator[str]:
            if package and version:
                yield from (file.path for file in self._holdings.files(package))

        recorded = version.ignore if version else ()
        return without_clutter(reading, recorded, self._stores.of(place).ignore, registered)

    def holder(self, place: str) -> Package | None:
        """The registered plain folder that this place is, or lies in."""
        if place not in self._holders:
            package, parent = self._holdings.at_place(place), os.path.dirname(place)
            if not package or package.is_withdrawn or not package.version.folder:
                package = self.holder(parent) if parent not in (place, "") else None
            self._holders[place] = package
        return self._holders[place]


def check_folder(home: Home, place: str) -> None:
    """Raise UsageError unless a place that a user named can be registered as a plain folder."""
    path = split_volume(place)[1]
    if os.path.isfile(path):
        raise UsageError(
            f"{path} is a file, and --folder takes folders.",
            "Name the folder that holds it. For an archive of a bag, leave --folder out.",
        )
    if is_under(os.path.realpath(home.path), path):
        raise UsageError(
            f"{path} holds ICAT's own home, which changes with every command.",
            "Register the folders beside the home, or move the home.",
        )
