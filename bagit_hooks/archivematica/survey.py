"""Set the service's list beside the catalog, and decide what to read. No I/O."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from bagit_hooks.archivematica.records import Record
from bagit_hooks.packages.naming import Candidate
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.register import Registered
from bagit_hooks.places.paths import SERVICE_PREFIX, is_path

_UNLISTED = "unlisted"
_WITHDRAWN = "It was withdrawn, and is not audited, but the Storage Service still holds it."


@dataclass
class Survey:
    new: list[Record] = field(default_factory=list)
    not_yet_stored: list[Record] = field(default_factory=list)
    known: list[Registered] = field(default_factory=list)
    # Recorded by a run that was stopped before its seal.
    unsealed: list[Candidate] = field(default_factory=list)
    # Copies to audit now, since the service's word on them has changed: UUID to package id.
    changed: dict[str, str] = field(default_factory=dict)
    fingerprints: dict[str, str] = field(default_factory=dict)


def survey(listed: dict[str, Record], packages: Iterable[Package], seen: dict[str, str]) -> Survey:
    """`seen` has the fingerprints of the last sync."""
    found, unknown = Survey(), dict(listed)
    for package in packages:
        ever = dict.fromkeys(event.place for event in package.events if event.place)
        for place in (place for place in ever if not is_path(place)):
            uuid = place.removeprefix(SERVICE_PREFIX)
            unknown.pop(uuid, None)
            record = listed.get(uuid)
            _add_known(found, package, place, record)
            if package.copy_at(place):
                found.fingerprints[uuid] = record.fingerprint if record else _UNLISTED
                if _has_changed(record, seen.get(uuid)):
                    found.changed[uuid] = package.id
    for record in masters_first(record for record in unknown.values() if record.is_bag):
        if record.is_stored:
            found.new.append(record)
            found.fingerprints[record.uuid] = record.fingerprint
        elif not record.is_deleted:
            found.not_yet_stored.append(record)
    return found


def masters_first(records: Iterable[Record]) -> list[Record]:
    return sorted(records, key=lambda record: record.is_replica)


def candidate_for(record: Record) -> Candidate:
    return Candidate(record.place, record.package_id, size=max(record.size or 0, 0))


def _add_known(found: Survey, package: Package, place: str, record: Record | None) -> None:
    if record is None or record.is_deleted:
        return
    is_held = package.copy_at(place) is not None
    if is_held and package.is_pending:
        found.unsealed.append(candidate_for(record))
    else:
        warnings = () if is_held else (_WITHDRAWN,)
        marks = tuple(package.marks)
        found.known.append(Registered(package.id, place, "unchanged", warnings, marks=marks))


def _has_changed(record: Record | None, seen: str | None) -> bool:
    if record is None:
        return seen != _UNLISTED
    if seen is None:
        return record.is_deleted or record.was_reingested
    return seen != record.fingerprint
