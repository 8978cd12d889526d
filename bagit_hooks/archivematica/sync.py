"""Enrol what the service holds and the catalog lacks, and audit what it says has changed."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from bagit_hooks.archivematica.client import connect
from bagit_hooks.archivematica.notes import Notes, Setback, load_notes, notes_folder, save_notes
from bagit_hooks.archivematica.records import Record, place_of
from bagit_hooks.archivematica.settings import load_settings
from bagit_hooks.archivematica.survey import Survey, candidate_for, masters_first, survey
from bagit_hooks.audit.engine import AuditRequest, audit
from bagit_hooks.audit.ledger import Ledger
from bagit_hooks.audit.results import Check
from bagit_hooks.packages.findings import FAULTS, exit_code
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.register import Candidate, Registered, Registration, register
from bagit_hooks.places.paths import is_path
from icat_plugin.errors import EXIT_DAMAGE, EXIT_INCONCLUSIVE, InconclusiveError, NotFoundError
from icat_plugin.home import Home
from icat_plugin.origin import Origin
from icat_plugin.text import counted

_FAILED = ("refused", "unchecked")


class SyncBusyError(InconclusiveError):
    """Another sync is under way."""


@dataclass(frozen=True)
class Sync:
    """`faults` are this run's, and those of earlier audits that are still open.

    `failing` are the packages that could not be enrolled now, nor the last time. `postponed`
    counts the reads that were left for the store's hours.
    """

    registration: Registration
    checks: list[Check]
    faults: list[Check]
    failing: list[Registered]
    postponed: int

    @property
    def exit_code(self) -> int:
        results, enrolment = {check.result for check in self.faults}, self.registration.exit_code
        return exit_code(
            has_fault=enrolment == EXIT_DAMAGE or not results.isdisjoint(FAULTS),
            is_inconclusive=enrolment == EXIT_INCONCLUSIVE or "unchecked" in results,
        )


def sync(
    home: Home, *, who: str, is_background: bool = False, keep_hours: bool = True, **reading: Any
) -> Sync:
    """It never accepts or withdraws anything. `reading` goes to `audit` and `register`.

    `keep_hours` keeps to the store's hours and rate. In the background it spares what keeps
    failing, and leaves the seal to its caller.
    """
    listed = connect(load_settings(home)).records()
    with _alone(home):
        notes = load_notes(home)
        with Origin.open_or_create(home) as origin:
            found = survey(listed, Holdings(origin.pad), notes.seen)
        checks: list[Check] = []
        postponed = 0
        if found.changed:
            request = AuditRequest(tuple(found.changed.values()), keep_hours=keep_hours)
            postponed = audit(home, request, who=who, on_result=checks.append, **reading).left
        notes = replace(notes, seen=_settled(found, checks, notes.seen))
        save_notes(home, notes)

        faults = _open_faults(home, checks)
        ready, held = _ready(found.new, faults, notes if is_background else Notes())
        registration = register(
            home,
            [*found.unsealed, *map(candidate_for, ready)],
            who=who,
            seal=not is_background,
            skip_known=True,
            keep_hours=keep_hours,
            **reading,
        )
        setbacks, failing = _setbacks(notes, found.new, registration.packages)
        save_notes(home, replace(notes, setbacks=setbacks))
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


def _settled(found: Survey, checks: list[Check], before: dict[str, str]) -> dict[str, str]:
    """The fingerprints to keep. A change that got no verdict is met again by the next sync."""
    judged = {check.place for check in checks if check.result != "unchecked"}
    seen = dict(found.fingerprints)
    for uuid in found.changed:
        if place_of(uuid) not in judged:
            seen[uuid] = before.get(uuid, "")
    return seen


def _open_faults(home: Home, checks: list[Check]) -> list[Check]:
    with Ledger(home, is_optional=True) as ledger:
        earlier = [one for one in ledger.faults() if one.result in FAULTS]
    latest = {check.place: check for check in checks if check.result != "ok"}
    return list(({one.place: one for one in earlier if not is_path(one.place)} | latest).values())


def _ready(new: list[Record], faults: list[Check], notes: Notes) -> tuple[list[Record], int]:
    """Those to read now, and the number of replicas that wait for their master's review."""
    in_review, now = {check.id for check in faults if check.result == "review"}, time.time()
    free = [record for record in new if record.package_id not in in_review]
    ready = [
        record
        for record in free
        if not (setback := notes.setbacks.get(record.uuid))
        or not setback.is_resting(record.fingerprint, now)
    ]
    return ready, len(new) - len(free)


def _setbacks(
    notes: Notes, new: list[Record], results: list[Registered]
) -> tuple[dict[str, Setback], list[Registered]]:
    """The setbacks to keep, and the packages that have now failed more than once."""
    by_place = {result.place: result for result in results}
    setbacks, failing = {}, []
    for record in new:
        result, last = by_place.get(record.place), notes.setbacks.get(record.uuid)
        if result is None and last:
            setbacks[record.uuid] = last
        elif result and result.result in _FAILED:
            setback = Setback(record.fingerprint, last.tries + 1 if last else 1, time.time())
            setbacks[record.uuid] = setback
            failing += [result] if setback.is_lasting else []
    return setbacks, failing


def _remarks(found: Survey, held: int) -> Iterator[str]:
    if held:
        yield f"Left until their master's change is accepted: {counted(held, 'new replica')}."
    if found.not_yet_stored:
        first = found.not_yet_stored[0]
        yield (
            f"Left until fully stored: {counted(len(found.not_yet_stored), 'package')}, "
            f"such as {first.uuid} ({first.status})."
        )
