"""Register what Archivematica holds and the catalog lacks, and audit what has changed."""

import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from bagit_hooks.archivematica.client import connect
from bagit_hooks.archivematica.records import (
    ServiceRecord,
    is_service_place,
    place_of,
    uuid_at,
)
from bagit_hooks.archivematica.settings import load_settings
from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.results import Check
from bagit_hooks.causes import FAILED_DOWNLOADS
from bagit_hooks.operations.admission import Candidate
from bagit_hooks.operations.audit import AuditRequest, audit
from bagit_hooks.operations.register import Registered, Registration, register
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.verdict import FAULTS, exit_code
from icat_plugin.base import formats
from icat_plugin.base.errors import EXIT_DAMAGE, EXIT_INCONCLUSIVE, InconclusiveError, NotFoundError
from icat_plugin.base.home import Home
from icat_plugin.base.stored import Versioned, parse
from icat_plugin.base.text import counted
from icat_plugin.base.times import DAY
from icat_plugin.origin import Origin

_LARGEST = 1 << 30
_PROMPT_TRIES = 2


class FailedAttempt(msgspec.Struct, frozen=True):
    """How often, and when last, a package with this fingerprint could not be registered."""

    fingerprint: str
    tries: int
    time: float

    @property
    def is_lasting(self) -> bool:
        """Whether it has failed often enough that trying again soon is of no use."""
        return self.tries >= _PROMPT_TRIES

    def is_resting(self, fingerprint: str, now: float) -> bool:
        """Whether the package is to be left alone for now.

        What keeps failing is downloaded once a day, not at every sync.
        """
        return self.is_lasting and fingerprint == self.fingerprint and 0 <= now - self.time < DAY


class SyncNotes(Versioned, frozen=True):
    """By UUID: each record's fingerprint when its package was last read, and the failures."""

    FORMAT = formats.SYNC_NOTES

    seen: dict[str, str] = msgspec.field(default_factory=dict)
    failures: dict[str, FailedAttempt] = msgspec.field(default_factory=dict, name="setbacks")


def notes_folder(home: Home) -> Path:
    """The folder in the home for the sync's notes and its lock."""
    return home.path / "archivematica"


def load_notes(home: Home) -> SyncNotes:
    """Read the last sync's notes. If they are lost or spoilt, that only costs some reading."""
    path = _notes_file(home)
    try:
        return parse(home.files.read_bytes(path, _LARGEST), SyncNotes, str(path))
    except (FileNotFoundError, ValueError):
        return SyncNotes()


def save_notes(home: Home, notes: SyncNotes) -> None:
    """Replace the notes for the next sync, all or nothing."""
    home.files.replace_bytes(_notes_file(home), msgspec.json.encode(notes, order="sorted"))


def _notes_file(home: Home) -> Path:
    return notes_folder(home) / "sync.json"


_UNLISTED = "unlisted"
_WITHDRAWN = "It was withdrawn, and is not audited, but the Storage Service still holds it."


@dataclass
class SyncPlan:
    """The service's packages, sorted by what a sync has to do with each."""

    new: list[ServiceRecord] = field(default_factory=list)
    not_yet_stored: list[ServiceRecord] = field(default_factory=list)
    known: list[Registered] = field(default_factory=list)
    # Registered by a run that was stopped before its seal.
    unsealed: list[Candidate] = field(default_factory=list)
    # Copies to audit now, since the service's word on them has changed: UUID to package id.
    changed: dict[str, str] = field(default_factory=dict)
    fingerprints: dict[str, str] = field(default_factory=dict)


def plan_sync(
    listed: dict[str, ServiceRecord], packages: Iterable[Package], seen: dict[str, str]
) -> SyncPlan:
    """Compare the service's list with the catalog. `seen` has the last sync's fingerprints."""
    found, unknown = SyncPlan(), dict(listed)
    for package in packages:
        ever = dict.fromkeys(event.place for event in package.events if event.place)
        for place in filter(is_service_place, ever):
            uuid = uuid_at(place)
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


def masters_first(records: Iterable[ServiceRecord]) -> list[ServiceRecord]:
    """The records with replicas last, so that each is compared with its master."""
    return sorted(records, key=lambda record: record.is_replica)


def candidate_for(record: ServiceRecord) -> Candidate:
    """What `register` needs to know of one of the service's packages."""
    return Candidate(record.place, record.package_id, size=max(record.size or 0, 0))


def _add_known(found: SyncPlan, package: Package, place: str, record: ServiceRecord | None) -> None:
    if record is None or record.is_deleted:
        return
    is_held = package.copy_at(place) is not None
    if is_held and package.is_pending:
        found.unsealed.append(candidate_for(record))
    else:
        warnings = () if is_held else (_WITHDRAWN,)
        marks = tuple(package.marks)
        found.known.append(Registered(package.id, place, "unchanged", warnings, marks=marks))


def _has_changed(record: ServiceRecord | None, seen: str | None) -> bool:
    if record is None:
        return seen != _UNLISTED
    if seen is None:
        return record.is_deleted or record.was_reingested
    return seen != record.fingerprint


_FAILURES_IN_A_ROW = 2


def failing_downloads(audit_log: AuditLog) -> list[Check]:
    """The copies whose download keeps failing, though others have been read in the meantime.

    The service answers for lost bytes as for any fault of its own, so this is the only sign. An
    empty download needs no such comparison: a whole bucket may be gone.
    """
    failing = [
        (check, _failures(audit_log, check)) for check in filter(_failed, audit_log.faults())
    ]
    since = [(check, run[-1].time) for check, run in failing if len(run) >= _FAILURES_IN_A_ROW]
    if not since:
        return []
    later = audit_log.checks(since=min(time for _, time in since))
    last_read = max((check.time for check in later if _was_read(check)), default=0)
    return [
        check
        for check, time in since
        if time < last_read or check.verdict.cause_code == "download-empty"
    ]


def _failures(audit_log: AuditLog, latest: Check) -> list[Check]:
    """The copy's unbroken run of failures, the latest first."""
    own = [check for check in audit_log.checks(id=latest.id) if check.place == latest.place]
    return list(takewhile(_failed, reversed(own)))


def _failed(check: Check) -> bool:
    return check.result == "unchecked" and check.verdict.has_cause(FAILED_DOWNLOADS)


def _was_read(check: Check) -> bool:
    return check.result in ("ok", "damaged") and is_service_place(check.place)


_FAILED = ("refused", "unchecked")


class SyncBusyError(InconclusiveError):
    """Another sync is under way."""


@dataclass(frozen=True)
class Sync:
    """What one sync registered and checked.

    `faults` are this run's, and those of earlier audits that are still open.

    `failing` are the packages that could not be registered now, nor the last time. `postponed`
    counts the reads that were left for the store's hours.
    """

    registration: Registration
    checks: list[Check]
    faults: list[Check]
    failing: list[Registered]
    postponed: int

    @property
    def exit_code(self) -> int:
        """The command's exit status, from the registration and the open faults."""
        results, registering = {check.result for check in self.faults}, self.registration.exit_code
        return exit_code(
            has_fault=registering == EXIT_DAMAGE or not results.isdisjoint(FAULTS),
            is_inconclusive=registering == EXIT_INCONCLUSIVE or "unchecked" in results,
        )


def sync(
    home: Home, *, who: str, is_background: bool = False, keep_hours: bool = True, **reading: Any
) -> Sync:
    """Audit what the service reports as changed, then register what is new.

    It never accepts or withdraws anything. `reading` goes to `audit` and `register`.

    `keep_hours` keeps to the store's hours and rate. In the background it spares what keeps
    failing, and leaves the seal to its caller.
    """
    listed = connect(load_settings(home)).records()
    with _alone(home):
        notes = load_notes(home)
        with Origin.open_or_create(home) as origin:
            found = plan_sync(listed, Holdings(origin), notes.seen)
        checks: list[Check] = []
        postponed = 0
        if found.changed:
            request = AuditRequest(tuple(found.changed.values()), keep_hours=keep_hours)
            postponed = audit(home, request, who=who, on_result=checks.append, **reading).left
        notes = replace(notes, seen=_settled(found, checks, notes.seen))
        save_notes(home, notes)

        faults = _open_faults(home, checks)
        ready, held = _ready(found.new, faults, notes if is_background else SyncNotes())
        registration = register(
            home,
            [*found.unsealed, *map(candidate_for, ready)],
            who=who,
            seal=not is_background,
            skip_known=True,
            keep_hours=keep_hours,
            **reading,
        )
        failures, failing = _failed_attempts(notes, found.new, registration.packages)
        save_notes(home, replace(notes, failures=failures))
    registration = replace(
        registration,
        packages=[*found.known, *registration.packages],
        warnings=(*registration.warnings, *_remarks(found, held)),
    )
    return Sync(registration, checks, faults, failing, postponed + registration.postponed)


def announced(home: Home, uuid: str) -> list[Candidate]:
    """The package that a callback names, and its replicas, for which no callback comes."""
    client = connect(load_settings(home))
    record = client.record(uuid)
    if record is None:
        raise NotFoundError(
            f"A callback announced {uuid}, but the Storage Service has no such package.",
            "Check that archivematica.url names the service that sends the callbacks.",
        )
    replicas = [one for one in map(client.record, record.replica_uuids) if one and one.is_stored]
    # Tape storage still says STAGING when the callback is sent, and can be read best just then.
    is_ready = record.is_bag and (record.is_stored or record.status == "STAGING")
    return list(map(candidate_for, masters_first([record, *replicas]))) if is_ready else []


@contextmanager
def _alone(home: Home) -> Iterator[None]:
    home.files.ensure_folder(notes_folder(home))
    with ExitStack() as stack:
        try:
            stack.enter_context(home.files.lock(notes_folder(home) / "sync.lock", wait=False))
        except BlockingIOError:
            raise SyncBusyError(
                "Another sync is under way.", "`icat jobs` shows how far it has come."
            ) from None
        yield


def _settled(found: SyncPlan, checks: list[Check], before: dict[str, str]) -> dict[str, str]:
    """The fingerprints to keep. A change that got no verdict is met again by the next sync."""
    judged = {check.place for check in checks if check.result != "unchecked"}
    seen = dict(found.fingerprints)
    for uuid in found.changed:
        if place_of(uuid) not in judged:
            seen[uuid] = before.get(uuid, "")
    return seen


def _open_faults(home: Home, checks: list[Check]) -> list[Check]:
    with AuditLog(home, is_optional=True) as audit_log:
        earlier = [one for one in audit_log.faults() if one.result in FAULTS]
    latest = {check.place: check for check in checks if check.result != "ok"}
    return list(
        ({one.place: one for one in earlier if is_service_place(one.place)} | latest).values()
    )


def _ready(
    new: list[ServiceRecord], faults: list[Check], notes: SyncNotes
) -> tuple[list[ServiceRecord], int]:
    """Those to read now, and the number of replicas that wait for their master's review."""
    in_review, now = {check.id for check in faults if check.result == "review"}, time.time()
    free = [record for record in new if record.package_id not in in_review]
    ready = [
        record
        for record in free
        if not (failure := notes.failures.get(record.uuid))
        or not failure.is_resting(record.fingerprint, now)
    ]
    return ready, len(new) - len(free)


def _failed_attempts(
    notes: SyncNotes, new: list[ServiceRecord], results: list[Registered]
) -> tuple[dict[str, FailedAttempt], list[Registered]]:
    """The failures to keep, and the packages that have now failed more than once."""
    by_place = {result.place: result for result in results}
    failures, failing = {}, []
    for record in new:
        result, last = by_place.get(record.place), notes.failures.get(record.uuid)
        if result is None and last:
            failures[record.uuid] = last
        elif result and result.result in _FAILED:
            failure = FailedAttempt(record.fingerprint, last.tries + 1 if last else 1, time.time())
            failures[record.uuid] = failure
            failing += [result] if failure.is_lasting else []
    return failures, failing


def _remarks(found: SyncPlan, held: int) -> Iterator[str]:
    if held:
        yield f"Left until their master's change is accepted: {counted(held, 'new replica')}."
    if found.not_yet_stored:
        first = found.not_yet_stored[0]
        yield (
            f"Left until fully stored: {counted(len(found.not_yet_stored), 'package')}, "
            f"such as {first.uuid} ({first.status})."
        )
