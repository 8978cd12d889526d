"""Tapes and disks that take turns at a mount point. A place is `volume:<label>:<path>`.

This reads whatever is mounted at the path. `stores.presence` tells whether that is the volume.
"""

from collections.abc import Iterable
from contextlib import AbstractContextManager

from bagit_hooks import reading as bags
from bagit_hooks.causes import Cause
from bagit_hooks.packages.volumes import on_volume, split_volume
from bagit_hooks.reading.orders import Fetched, OnBytes, Reading
from bagit_hooks.stores.backends import Backend, OnUnlisted, ReadAgain
from bagit_hooks.stores.backends.local import BACKEND as LOCAL
from bagit_hooks.stores.writing import Writer
from icat_plugin.base.errors import NotFoundError
from icat_plugin.base.home import Home


class VolumeBackend(Backend):
    """Local storage, with a volume's label in front of each path."""

    def spell(self, given: str) -> str:
        """The label, and the path with every link resolved."""
        label, path = split_volume(given)
        return on_volume(label, LOCAL.spell(path))

    def require(self, given: str) -> str:
        """Spell a place, and raise unless something is at its path."""
        label, path = split_volume(given)
        return on_volume(label, LOCAL.require(path))

    def locate(self, place: str) -> str:
        """The place, with its path in the Unicode form that the file system has now."""
        label, path = split_volume(place)
        return on_volume(label, LOCAL.locate(path))

    def name(self, place: str, root: str) -> str:
        """The name that its path gives it. The label is no part of an id."""
        return LOCAL.name(_path(place), _path(root))

    def default_store(self, place: str, root: str) -> tuple[str, str | None]:
        """The folder where the volume is mounted."""
        return LOCAL.default_store(_path(place), _path(root))

    def find(self, home: Home, root: str, on_unlisted: OnUnlisted) -> Iterable[str]:
        """The packages on whatever is mounted, under the label of `root`."""
        label, path = split_volume(root)
        found = LOCAL.find(home, path, lambda at, why: on_unlisted(on_volume(label, at), why))
        return (on_volume(label, one) for one in found)

    def search(
        self, home: Home, root: str, on_unlisted: OnUnlisted, on_skipped: OnUnlisted
    ) -> Iterable[str]:
        """As `find`, and tell what is passed over."""
        label, path = split_volume(root)

        def labelled(tell: OnUnlisted) -> OnUnlisted:
            return lambda at, why: tell(on_volume(label, at), why)

        found = LOCAL.search(home, path, labelled(on_unlisted), labelled(on_skipped))
        return (on_volume(label, one) for one in found)

    def expected_bytes(self, home: Home, place: str) -> int:
        """Zero: to find out would wind a tape once more to every package."""
        return 0

    def is_empty(self, home: Home, root: str) -> bool:
        """Whether the mount point has no entry."""
        return LOCAL.is_empty(home, _path(root))

    def fetch(self, home: Home, place: str, on_bytes: OnBytes) -> AbstractContextManager[Fetched]:
        """The path on whatever is mounted."""
        return LOCAL.fetch(home, _path(place), on_bytes)

    def cross_check(
        self, home: Home, place: str, bag: bags.BagReading, reading: Reading, again: ReadAgain
    ) -> Reading:
        """Compare an AIP with its own metadata, as on any disk."""
        return LOCAL.cross_check(home, _path(place), bag, reading, again)

    def is_present(self, home: Home, place: str, *, or_link: bool = False) -> bool:
        """Whether the path exists on whatever is mounted."""
        return LOCAL.is_present(home, _path(place), or_link=or_link)

    def why_absent(self, error: NotFoundError) -> str:
        """Nothing: the place says it all."""
        return LOCAL.why_absent(error)

    def why_unreachable(self, home: Home, place: str, root: str) -> Cause | None:
        """As on any disk."""
        return LOCAL.why_unreachable(home, _path(place), _path(root))

    def identity(self, home: Home, place: str) -> str:
        """That of the path, within this volume."""
        label, path = split_volume(place)
        return f"{label} {LOCAL.identity(home, path)}"

    def shares_storage(self, home: Home, place: str, other: str) -> bool:
        """Copies on different volumes never do. A place with no label may be on this one."""
        (label, path), (other_label, other_path) = split_volume(place), split_volume(other)
        return other_label in ("", label) and LOCAL.shares_storage(home, path, other_path)

    def writer(self, home: Home, place: str, root: str) -> Writer | None:
        """The means to mend the path on whatever is mounted."""
        return LOCAL.writer(home, _path(place), _path(root))


def _path(place: str) -> str:
    return split_volume(place)[1]


BACKEND = VolumeBackend()
