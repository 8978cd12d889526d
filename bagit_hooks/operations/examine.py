"""Judge a copy in its setting: an unmounted store is no deletion, and a reingest no attack."""

import os
from collections.abc import Callable

from msgspec.structs import replace

from bagit_hooks.causes import Cause, because
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.judging import judge
from bagit_hooks.packages.mending import may_be_mended
from bagit_hooks.packages.package import Copy, Package
from bagit_hooks.packages.records import FIRST_ALGORITHM
from bagit_hooks.packages.verdict import FAULTS, Verdict
from bagit_hooks.reading.orders import Reading, ReadOrder
from bagit_hooks.reading.paths import SERVICE_PREFIX, is_mounted, is_path, is_present, locate
from bagit_hooks.stores.settings import Stores
from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home


class Examiner:
    def __init__(self, home: Home, holdings: Holdings, stores: Stores) -> None:
        self._home = home
        self._holdings = holdings
        self._stores = stores
        # For each store, a package that showed it to be mounted, or None if there was none.
        self._witnesses: dict[str, str | None] = {}

    def examine(self, package: Package, copy: Copy, reading: Reading) -> Verdict:
        verdict = judge(package, copy, self._holdings.entries(package), reading)
        if verdict.result == "missing" and (cause := self._why_unreachable(copy)):
            return Verdict("unchecked").with_causes(cause)
        is_fault = verdict.result in FAULTS
        if is_fault and (report := self._reported_change(copy, verdict)):
            return replace(verdict, result="review").with_causes(*report, *verdict.causes)
        return verdict

    def look_for_mending(
        self, package: Package, copy: Copy, verdict: Verdict, read: Callable[[ReadOrder], Reading]
    ) -> Verdict:
        """Read a copy again, with its manifests, if it may have been mended."""
        if verdict.result != "damaged" or not may_be_mended(package, verdict):
            return verdict
        with read(ReadOrder(copy.place, package.version.algorithms, validate=True)) as reading:
            again = judge(package, copy, self._holdings.entries(package), reading)
        if _contents(again) != _contents(verdict):
            return verdict
        further = [cause for cause in again.causes if cause not in verdict.causes]
        return replace(verdict, mended=again.mended).with_causes(*verdict.causes, *further)

    def _reported_change(self, copy: Copy, verdict: Verdict) -> list[Cause]:
        """The reingest or deletion that Archivematica reports. Its silence excuses nothing."""
        if is_path(copy.place):
            return []
        from bagit_hooks.archivematica.changes import reported_change

        try:
            return reported_change(self._home, copy.place.removeprefix(SERVICE_PREFIX), verdict)
        except IcatError:
            return []

    def _why_unreachable(self, copy: Copy) -> Cause | None:
        if not is_path(copy.place):
            return None
        root = str(self._stores.of(copy.place, copy.root).path)
        if not os.path.isdir(locate(root)):
            return because("store-absent", root=root)
        if (folder := _linked_folder(copy.place)) and not is_mounted(folder):
            return because("link-target-absent", folder=folder)
        if self._is_bare(root):
            return because("store-empty", root=root)
        return None

    def _is_bare(self, root: str) -> bool:
        """Whether the store should hold several packages, and holds none."""
        witness = self._witnesses.get(root, "")
        if witness is None:
            return True
        if witness and is_present(witness):
            return False
        absent = 0
        for _, place in self._holdings.places_under(root):
            if is_present(place):
                self._witnesses[root] = place
                return False
            absent += 1
        if absent > 1:
            self._witnesses[root] = None
        return absent > 1


def _contents(verdict: Verdict) -> list[tuple[str, str, str | None]]:
    return [
        (one.kind, one.path, one.found.digests[FIRST_ALGORITHM] if one.found else None)
        for one in verdict.differences
    ]


def _linked_folder(place: str) -> str:
    """Where the package really lay, if the store holds only a link to it."""
    return os.path.dirname(os.path.realpath(place)) if os.path.islink(place) else ""
