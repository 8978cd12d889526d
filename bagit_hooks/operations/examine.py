"""Judge a copy in its setting: an unmounted store is no deletion, and a reingest no attack."""

from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from bagit_hooks.causes import Cause, because
from bagit_hooks.operations.folders import Folders
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.judging import judge
from bagit_hooks.packages.matching import version_held
from bagit_hooks.packages.mending import may_be_mended
from bagit_hooks.packages.package import Copy, Package
from bagit_hooks.packages.records import FIRST_ALGORITHM
from bagit_hooks.packages.verdict import FAULTS, Verdict
from bagit_hooks.packages.volumes import on_volume, split_volume
from bagit_hooks.reading.orders import Reading, ReadOrder
from bagit_hooks.stores.backends import as_place, backend_for
from bagit_hooks.stores.presence import Presence
from bagit_hooks.stores.settings import Stores
from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home


class Examined(NamedTuple):
    """A copy, what was read there, and how that compares with the catalog."""

    copy: Copy
    reading: Reading
    verdict: Verdict

    @property
    def is_absent(self) -> bool:
        """Whether nothing was found at the copy's place."""
        return self.reading.facts.outcome == "absent"

    @property
    def is_reported_deleted(self) -> bool:
        """Whether it is absent, and its storage says that it was deleted."""
        return self.is_absent and self.verdict.result == "review"


class Examiner:
    """Judges readings, and asks a copy's backend what else could explain a fault."""

    def __init__(self, home: Home, holdings: Holdings, stores: Stores) -> None:
        self._home = home
        self._holdings = holdings
        self._stores = stores
        self.folders = Folders(holdings, stores)
        self.presence = Presence(holdings, stores)

    def examine(self, package: Package, copy: Copy, reading: Reading) -> Verdict:
        """Compare a reading with the catalog. A backend's word can never make it "ok"."""
        if cause := self.presence.why_not_mounted(copy):
            return Verdict("unchecked").with_causes(cause)
        reading = self.folders.own_files(package, copy.place, reading)
        verdict = judge(package, copy, self._holdings.entries(package), reading)
        if ignored := reading.facts.newly_ignored:
            advice = f"{ignored} Run `icat accept`, so that evidence ignores such files too."
            verdict = replace(verdict, warnings=(*verdict.warnings, advice))
        if verdict.result == "missing" and (cause := self.presence.why_unreachable(copy)):
            return Verdict("unchecked").with_causes(cause)
        if verdict.result == "ok" and (other := _linked_copy(package, copy)):
            return Verdict("missing").with_causes(because("link-to-other-copy", other=other))
        if verdict.result == "damaged" and not verdict.has_cause({"entries-planted"}):
            if held := version_held(self._holdings, package, copy, reading, only_earlier=True):
                cause = because("earlier-version", held=held, current=package.version.number)
                verdict = replace(verdict, earlier_version=held).with_causes(cause)
            elif cause := self._why_other_volume(copy, reading):
                return Verdict("unchecked").with_causes(cause)
        is_fault = verdict.result in FAULTS
        if is_fault and (report := self._reported_change(copy, verdict)):
            return replace(verdict, result="review").with_causes(*report, *verdict.causes)
        return verdict

    def as_audited(self, package: Package, copy: Copy, verdict: Verdict) -> Verdict:
        """The verdict as an audit logs it, with any copy that lies in the same bytes.

        An offline copy passes if it holds the earlier version that it was last known to hold, or
        a later one. No other operation may take that for the current version.
        """
        is_offline = self._stores.is_offline(copy.place, copy.root)
        if is_offline and verdict.result == "damaged" and verdict.earlier_version >= copy.holds > 0:
            passed = Verdict("ok", earlier_version=verdict.earlier_version)
            verdict = passed.with_causes(*verdict.causes)
        if verdict.result not in ("ok", "damaged"):
            return verdict
        # An audit of a disk leaves the tapes alone, unless it is known to share bytes with one.
        others = (
            one
            for one in package.copies
            if is_offline or one.place == copy.shares_with or not self._stores.is_offline(one.place)
        )
        return replace(verdict, shares_with=self.presence.sharing_storage(copy.place, others))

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

    def _why_other_volume(self, copy: Copy, reading: Reading) -> Cause | None:
        """Volumes may use the same names, so what differs may be another volume's package."""
        label, path = split_volume(copy.place)
        for other in sorted(self.presence.labels_with(path) - {label}) if label else ():
            place = on_volume(other, path)
            theirs = self._holdings.at_place(place)
            if theirs and version_held(self._holdings, theirs, theirs.copy_at(place), reading):
                return self.presence.note_other_volume(copy, other)
        return None


def _linked_copy(package: Package, copy: Copy) -> str:
    """The place of another copy, if this one's leads there through a link."""
    if len(package.copies) < 2 or (target := as_place(copy.place)) == copy.place:
        return ""
    same = [one.place for one in package.copies if as_place(one.place) == target]
    # If all of them are links, the first stands for what they lead to.
    real = target if target in same else next(iter(same), "")
    # One that was registered as a link never counted as a further copy, so nothing has been lost.
    was_link = any(one.shares_with in same for one in package.copies if one.place in same)
    return "" if real == copy.place or was_link else real


def _contents(verdict: Verdict) -> list[tuple[str, str, str | None]]:
    return [
        (one.kind, one.path, one.found.digests[FIRST_ALGORITHM] if one.found else None)
        for one in verdict.differences
    ]
