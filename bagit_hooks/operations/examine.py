"""Judge a copy in its setting: an unmounted store is no deletion, and a reingest no attack."""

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
from bagit_hooks.stores.backends import as_place, backend_for
from bagit_hooks.stores.settings import Stores
from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home


class Examiner:
    """Judges readings, and asks a copy's backend what else could explain a fault."""

    def __init__(self, home: Home, holdings: Holdings, stores: Stores) -> None:
        self._home = home
        self._holdings = holdings
        self._stores = stores
        # For each store, a package that showed it to be mounted, or None if there was none.
        self._signs_of_life: dict[str, str | None] = {}

    def examine(self, package: Package, copy: Copy, reading: Reading) -> Verdict:
        """Compare a reading with the catalog. A backend's word can never make it "ok"."""
        verdict = judge(package, copy, self._holdings.entries(package), reading)
        if verdict.result == "missing" and (cause := self._why_unreachable(copy)):
            return Verdict("unchecked").with_causes(cause)
        if verdict.result == "ok" and (other := _linked_copy(package, copy)):
            return Verdict("missing").with_causes(because("link-to-other-copy", other=other))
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
        """The change that the copy's storage reports. Its silence excuses nothing."""
        try:
            return backend_for(copy.place).reported_change(self._home, copy.place, verdict)
        except IcatError:
            return []

    def _why_unreachable(self, copy: Copy) -> Cause | None:
        root = self._stores.of(copy.place, copy.root).path
        if root is None:
            return None
        if cause := backend_for(copy.place).why_unreachable(self._home, copy.place, root):
            return cause
        if self._is_bare(root):
            return because("store-empty", root=root)
        return None

    def _is_bare(self, root: str) -> bool:
        """Whether the store should hold several packages, and holds none."""
        sign = self._signs_of_life.get(root, "")
        if sign is None:
            return True
        if sign and self._may_be_there(sign):
            return False
        absent = 0
        for _, place in self._holdings.places_under(root):
            if self._may_be_there(place):
                self._signs_of_life[root] = place
                return False
            absent += 1
        if absent > 1:
            self._signs_of_life[root] = None
        return absent > 1

    def _may_be_there(self, place: str) -> bool:
        return backend_for(place).is_present(self._home, place) is not False


def _linked_copy(package: Package, copy: Copy) -> str:
    """The place of another copy, if this one's leads there through a link."""
    if len(package.copies) < 2 or (target := as_place(copy.place)) == copy.place:
        return ""
    same = [one.place for one in package.copies if as_place(one.place) == target]
    # If all of them are links, the first stands for what they lead to.
    real = target if target in same else next(iter(same), "")
    return "" if real == copy.place else real


def _contents(verdict: Verdict) -> list[tuple[str, str, str | None]]:
    return [
        (one.kind, one.path, one.found.digests[FIRST_ALGORITHM] if one.found else None)
        for one in verdict.differences
    ]
