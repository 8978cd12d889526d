"""Register what Archivematica holds and the catalog lacks, and audit what has changed."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from msgspec.structs import replace

from bagit_hooks.archivematica.client import connect
from bagit_hooks.archivematica.notes import (
    FailedAttempt,
    SyncNotes,
    Unsettled,
    load_notes,
    notes_folder,
    save_notes,
)
from bagit_hooks.archivematica.planning import SyncPlan, masters_first
from bagit_hooks.archivematica.records import ServiceRecord, is_service_place, place_of
from bagit_hooks.archivematica.settings import load_settings
from bagit_hooks.audit_log.downloads import resting_places
from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.results import Check
from bagit_hooks.operations.admission import Candidate
from bagit_hooks.operations.audit import AuditRequest, audit
from bagit_hooks.operations.register import Registered, Registration, register
from bagit_hooks.operations.session import open_session
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.records import Description
from bagit_hooks.packages.verdict import FAULTS, exit_code
from icat_plugin.base.errors import (
    EXIT_DAMAGE,
    EXIT_INCONCLUSIVE,
    InconclusiveError,
    NotFoundError,
    UpgradeNeededError,
)
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.origin import Origin

_WITHDRAWN = "It was withdrawn, and is not audited, but the Storage Service still holds it."
_NAMES_AT_ONCE = 500
_FAILED = ("refused", "unchecked")


class SyncBusyError(InconclusiveError):
    """Another sync is under way."""


@dataclass(frozen=True)
class Sync:
    """What one sync registered and checked.

    `faults` are this run's, and those of earlier audits that are still open.

    `failing` are the packages that could not be registered now, nor the last time. `postponed`
    counts the reads that were left for the store's hours. `stuck` have stayed too long in a
    status that should pass.
    """

    registration: Registration
    checks: list[Check]
    faults: list[Check]
    failing: list[Registered]
    postponed: int
    stuck: list[Unsettled]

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
    settings = load_settings(home)
    records = connect(settings).records()
    # A service that cannot be asked must leave the home as it is.
    first = list(islice(records, 1))
    with _alone(home):
        notes = load_notes(home)
        plan = SyncPlan(notes, time.time(), settings.stuck_after)
        with Origin.open_or_create(home) as origin:
            plan.compare(Holdings(origin), chain(first, records))
        checks, postponed = _audit_changed(home, plan, who, is_background, keep_hours, **reading)
        _settle(notes.seen, plan.changed, checks)
        notes = replace(notes, unsettled=plan.unsettled)
        save_notes(home, notes)

        _give_names(home, plan.names, who, seal=not is_background)

        faults = _open_faults(home, checks)
        ready, held = _ready(plan.new, faults, notes if is_background else SyncNotes())
        registration = register(
            home,
            map(candidate_for, [*plan.unsealed, *ready]),
            who=who,
            seal=not is_background,
            skip_known=True,
            keep_hours=keep_hours,
            **reading,
        )
        failures, failing = _failed_attempts(notes, plan.new, registration.packages)
        if failures != notes.failures:
            save_notes(home, replace(notes, failures=failures))
        notes.seen.clear()  # Makes room for the results.
    registration = replace(
        registration,
        packages=[*_unchanged(plan), *registration.packages],
        warnings=(*registration.warnings, *_remarks(plan, held)),
    )
    postponed += registration.postponed
    return Sync(registration, checks, faults, failing, postponed, plan.stuck)


def candidate_for(record: ServiceRecord) -> Candidate:
    """What `register` needs to know of one of the service's packages."""
    size = max(record.size or 0, 0)
    return Candidate(record.place, record.package_id, size=size, given_name=record.name)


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


def _audit_changed(
    home: Home, plan: SyncPlan, who: str, is_background: bool, keep_hours: bool, **reading: Any
) -> tuple[list[Check], int]:
    """The checks of what has changed, and how many are left for the store's hours."""
    resting = set[str]()
    if is_background and plan.changed:
        with AuditLog(home, is_optional=True) as audit_log:
            resting = resting_places(audit_log, time.time())
    ids = tuple(plan.known[uuid].id for uuid in plan.changed if place_of(uuid) not in resting)
    if not ids:
        return [], 0
    checks: list[Check] = []
    request = AuditRequest(ids, keep_hours=keep_hours)
    return checks, audit(home, request, who=who, on_result=checks.append, **reading).left


def _settle(seen: dict[str, str], changed: dict[str, str], checks: list[Check]) -> None:
    """Keep the new fingerprints. A change that got no verdict is met again by the next sync."""
    judged = {check.place for check in checks if check.result != "unchecked"}
    for uuid, fingerprint in changed.items():
        seen[uuid] = fingerprint if place_of(uuid) in judged else ""


def _give_names(home: Home, names: dict[str, str], who: str, *, seal: bool) -> None:
    """Name the packages that have no name yet, in groups that hold the lock briefly."""
    if not names:
        return
    remaining = iter(names.items())
    with open_session(home, who) as session:
        while group := list(islice(remaining, _NAMES_AT_ONCE)):
            with session.writing():
                for package_id, name in group:
                    # A package that a later release has written to is left as it is.
                    with suppress(UpgradeNeededError):
                        session.describe(session.holdings.get(package_id), Description(name))
        session.finish(seal)


def _unchanged(plan: SyncPlan) -> Iterator[Registered]:
    for uuid, copy in plan.known.items():
        if copy.is_unchanged:
            warnings = () if copy.is_held else (_WITHDRAWN,)
            yield Registered(copy.id, place_of(uuid), "unchanged", warnings, marks=copy.marks)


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


def _remarks(plan: SyncPlan, held: int) -> Iterator[str]:
    if held:
        yield f"Left until their master's change is accepted: {counted(held, 'new replica')}."
    if plan.not_yet_stored:
        first = plan.not_yet_stored[0]
        yield (
            f"Left until fully stored: {counted(len(plan.not_yet_stored), 'package')}, "
            f"such as {first.uuid} ({first.status})."
        )
    for one in plan.stuck:
        yield f"{one.describe(time.time())} {one.hint}"
