"""Compare the service's list with the catalog, to find what a sync has to do. No I/O.

The list is taken one record at a time, and only those that call for work are kept.
"""

from collections.abc import Iterable

import msgspec

from bagit_hooks.archivematica.notes import SyncNotes, Unsettled
from bagit_hooks.archivematica.records import ServiceRecord, is_service_place, uuid_at
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.records import Mark
from icat_plugin.base.times import DAY

_UNLISTED = "unlisted"


class KnownCopy(msgspec.Struct, gc=False):
    """A copy in the service that the catalog has, or once had, with what the list says of it."""

    id: str
    is_held: bool
    is_pending: bool
    is_named: bool
    marks: tuple[Mark, ...]
    is_listed: bool = False
    is_unchanged: bool = False


class SyncPlan:
    """The service's packages, sorted by what a sync has to do with each.

    It brings the fingerprints in `notes.seen` up to date, but for those in `changed`.
    """

    def __init__(self, notes: SyncNotes, now: float, stuck_after: float) -> None:
        self._notes, self._now, self._stuck_after = notes, now, stuck_after
        self.known: dict[str, KnownCopy] = {}
        self.new: list[ServiceRecord] = []
        self.not_yet_stored: list[ServiceRecord] = []
        # Registered by a run that was stopped before its seal.
        self.unsealed: list[ServiceRecord] = []
        # Copies to audit now, since the service's word on them has changed: UUID to fingerprint.
        self.changed: dict[str, str] = {}
        self.unsettled: dict[str, Unsettled] = {}
        # By id, the names of the packages that were registered without one.
        self.names: dict[str, str] = {}

    def compare(self, packages: Iterable[Package], records: Iterable[ServiceRecord]) -> None:
        """Make the plan. The catalog goes first, so that what arrives meanwhile is not unlisted."""
        for package in packages:
            self._add_package(package)
        for record in records:
            if copy := self.known.get(record.uuid):
                self._add_known(copy, record)
            elif record.is_bag and not record.is_deleted:
                self._add_unknown(record)
        for uuid, copy in self.known.items():
            if copy.is_held and not copy.is_listed and self._notes.seen.get(uuid) != _UNLISTED:
                self.changed[uuid] = _UNLISTED
        self.new = masters_first(self.new)

    @property
    def stuck(self) -> list[Unsettled]:
        """The packages that have been unsettled for too long."""
        return [one for one in self.unsettled.values() if self._is_stuck(one.uuid)]

    def _add_package(self, package: Package) -> None:
        ever = dict.fromkeys(event.place for event in package.events if event.place)
        for place in filter(is_service_place, ever):
            # One string serves for both, which counts where there are very many.
            uuid = package.id if uuid_at(place) == package.id else uuid_at(place)
            is_held = package.copy_at(place) is not None
            if is_held or uuid not in self.known:
                is_named, marks = package.name != package.id, tuple(package.marks)
                is_named = is_named or bool(package.description.name)
                self.known[uuid] = KnownCopy(
                    package.id, is_held, package.is_pending, is_named, marks
                )

    def _add_known(self, copy: KnownCopy, record: ServiceRecord) -> None:
        copy.is_listed = True
        if not copy.is_named and record.name:
            self.names.setdefault(copy.id, record.name)
        is_unsealed = copy.is_held and copy.is_pending
        copy.is_unchanged = not record.is_deleted and not is_unsealed
        if is_unsealed and not record.is_deleted:
            self.unsealed.append(record)
        if not copy.is_held:
            return
        self._note_status(record)
        fingerprint = self._fingerprint(record)
        if self._has_changed(record, fingerprint):
            self.changed[record.uuid] = fingerprint
        elif record.uuid not in self._notes.seen:
            self._notes.seen[record.uuid] = fingerprint

    def _add_unknown(self, record: ServiceRecord) -> None:
        self._note_status(record)
        if record.is_stored:
            self.new.append(record)
            self._notes.seen[record.uuid] = self._fingerprint(record)
        else:
            self.not_yet_stored.append(record)

    def _note_status(self, record: ServiceRecord) -> None:
        if record.is_unsettled:
            before = self._notes.unsettled.get(record.uuid)
            since = min(before.since, self._now) if before else self._now
            noted = Unsettled(record.uuid, record.status, since, record.is_replica)
            self.unsettled[record.uuid] = noted

    def _is_stuck(self, uuid: str) -> bool:
        return self.unsettled[uuid].is_stuck(self._stuck_after, self._now)

    def _fingerprint(self, record: ServiceRecord) -> str:
        """The record's fingerprint, as a sync keeps it.

        During a recovery it changes each day, and again when the recovery ends.
        """
        return record.fingerprint + (f" {self._now // DAY:.0f}" if record.is_recovering else "")

    def _has_changed(self, record: ServiceRecord, fingerprint: str) -> bool:
        # A failed recovery may copy another AIP over the package, and leave the record as it was.
        if record.is_recovering and not self._is_stuck(record.uuid):
            return True
        seen = self._notes.seen.get(record.uuid)
        if seen is None:
            return record.is_deleted or record.was_reingested or record.is_recovering
        return seen != fingerprint


def masters_first(records: Iterable[ServiceRecord]) -> list[ServiceRecord]:
    """The records with replicas last, so that each is compared with its master."""
    return sorted(records, key=lambda record: record.is_replica)
