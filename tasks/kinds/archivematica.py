"""The Archivematica jobs, and the alerts that they raise."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from bagit_hooks.archivematica.settings import load_settings
from bagit_hooks.stores.settings import Stores
from icat_plugin.base.errors import NotFoundError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted, visible
from icat_plugin.base.times import HOUR
from icat_plugin.jobs.kind import Arguments, Attempt, Handler, JobKind, JobResult, LaterError, Queue
from tasks.alerts.announce import report_faults
from tasks.kinds._reading import bulk_reading
from tasks.kinds.auditing import announce_results
from tasks.kinds.catalog import announcing_tampering, request_seal
from tasks.kinds.registration import RegisterResult, conclude, register_candidates

if TYPE_CHECKING:
    from bagit_hooks.operations.register import Registered, Registration
    from bagit_hooks.packages.package import Package
    from bagit_hooks.reading.orders import OnBytes, Reading, ReadOrder

# About eight hours of retries, for a service that is away. By then sync has long taken over.
_REGISTER_ATTEMPTS = 16
_BUSY_SECONDS = 60
_SHORTEST_PAUSE_SECONDS = 1.0


class UuidArguments(Arguments, frozen=True):
    """The package that Archivematica or its `fixity` command has named."""

    uuid: str


class SyncResult(RegisterResult, frozen=True):
    """What a sync registered, and how many of its audits had each result."""

    audited: Mapping[Any, int]


class ScanResult(JobResult, frozen=True):
    """The worst result among a scanned package's copies, and how many had each."""

    result: str
    totals: Mapping[Any, int]


class Skipped(JobResult, frozen=True, omit_defaults=False):
    """The result of a job that found nothing to do, and why."""

    reason: str
    result: str = "skipped"


REGISTER_ANNOUNCED = JobKind("archivematica-enrol", Queue.INGEST, UuidArguments)
SYNC = JobKind("archivematica-sync", Queue.BULK, Arguments, is_exclusive=True)
# One at a time, so that a whole `fixity scanall` keeps to the store's rate.
AUDIT_SCANNED = JobKind("archivematica-audit", Queue.BULK, UuidArguments, is_exclusive=True)
WATCH_DOWNLOADS = JobKind("archivematica-downloads", Queue.SEALS, Arguments)


def register_announced(run: Attempt[UuidArguments]) -> RegisterResult | Skipped:
    """Register the package that the Storage Service's callback has named.

    A failed download is announced and left to the sync, since each try burdens the service.
    """
    from bagit_hooks.causes import FAILED_DOWNLOADS
    from bagit_hooks.operations.sync import announced
    from bagit_hooks.stores.reading import local_reader

    reader, failed = local_reader(run.home), set[str]()

    def read(order: ReadOrder, on_bytes: OnBytes) -> Reading:
        reading = reader(order, on_bytes)
        if reading.facts.why and reading.facts.why.code in FAILED_DOWNLOADS:
            failed.add(order.place)
        return reading

    candidates = announced(run.home, run.arguments.uuid)
    if not candidates:
        return Skipped("It is not a stored AIP or AIC.")
    registration = register_candidates(
        run, candidates, skip_known=True, read=read, progress=run.bytes_progress
    )
    if failed:
        return _announce_registration(run, registration, registration.packages)
    return conclude(run, registration, is_bulk=False)


def sync_and_alert(run: Attempt[Arguments]) -> SyncResult | None:
    """Sync with the Storage Service, and announce what that finds."""
    from bagit_hooks.archivematica.records import SERVICE_PREFIX
    from bagit_hooks.operations.sync import SyncBusyError, sync

    with announcing_tampering(run.home), bulk_reading(run) as options:
        try:
            done = sync(run.home, who=run.asked_by, is_background=True, **options)
        except SyncBusyError as error:
            raise LaterError(_BUSY_SECONDS, error.message) from None
    if done.registration.pending:
        request_seal(run.home)
    if done.checks:
        announce_results(run.home, done.checks)
    result = _announce_registration(run, done.registration, done.failing)
    if done.postponed:
        wait = Stores(run.home).of(SERVICE_PREFIX).seconds_until_open(time.time())
        reason = f"Outside the store's hours, with {counted(done.postponed, 'package')} to go."
        raise LaterError(wait or _SHORTEST_PAUSE_SECONDS, reason)
    if run.is_scheduled and not done.checks and result.totals.keys() <= {"unchanged"}:
        return None
    return SyncResult(
        result.totals, result.packages, Counter(check.result for check in done.checks)
    )


def audit_scanned(run: Attempt[UuidArguments]) -> ScanResult | Skipped:
    """Audit a package that `fixity` is scanning. What `fixity` finds has no bearing on it."""
    from bagit_hooks.operations.audit import AuditRequest, audit

    home, now = run.home, time.time()
    with announcing_tampering(home):
        package = _package_with(home, run.arguments.uuid)
        if package is None or package.is_withdrawn:
            return Skipped("The catalog does not hold the package.")
        if _open_places(home, package, now) <= _recently_tried(home, package, now):
            return Skipped("The package has just been audited.")
        with bulk_reading(run) as options:
            request = AuditRequest((package.id,), keep_hours=True)
            report = audit(home, request, who=run.asked_by, **options)
    announce_results(home, report.faults)
    return ScanResult(report.result, report.totals)


def announce_failing_downloads(run: Attempt[Arguments]) -> None:
    """Announce the packages whose downloads keep failing while others succeed."""
    from bagit_hooks.audit_log.downloads import failing_downloads
    from bagit_hooks.audit_log.log import AuditLog

    home = run.home
    with AuditLog(home) as audit_log:
        failing = failing_downloads(audit_log)
    faults = {
        check.place: visible(f"{check.id} at {check.place} may be lost. {check.verdict.cause}")
        for check in failing
    }
    subject = f"Downloads keep failing for {counted(len(faults), 'package')}, which may be lost"
    report_faults(home, "archivematica downloads", subject, faults)


def _announce_registration(
    run: Attempt[Any], registration: Registration, failing: list[Registered]
) -> RegisterResult:
    """What cannot be read is left to a later sync, and announced if it is among the `failing`."""
    bags = registration.packages
    unread = {
        bag.place: visible(f"{bag.place} is not protected yet. {' '.join(bag.errors)}")
        for bag in failing
        if bag.result == "unchecked"
    }
    registered = [bag.place for bag in bags if bag.result != "unchecked"]
    subject = f"{counted(len(unread), 'package')} in Archivematica cannot be registered"
    report_faults(run.home, "archivematica enrolment", subject, unread, mended=registered)
    read = [_with_doubts(bag) for bag in bags if bag.result != "unchecked"]
    result = conclude(run, replace(registration, packages=read), is_bulk=True)
    return RegisterResult(Counter(bag.result for bag in bags), result.packages)


def _with_doubts(bag: Registered) -> Registered:
    """The sync that marked it may have been killed before it could say so."""
    doubts = tuple(
        mark.detail for mark in bag.marks if mark.kind == "mets" and not mark.explanation
    )
    return replace(bag, errors=bag.errors or doubts)


def _package_with(home: Home, uuid: str) -> Package | None:
    """The UUID may be a replica's, or that of an AIP that was registered by its path."""
    from bagit_hooks.archivematica.records import place_of
    from bagit_hooks.packages.holdings import Holdings
    from icat_plugin.origin import Origin

    try:
        with Origin.open(home) as origin:
            holdings = Holdings(origin)
            return holdings.at_place(place_of(uuid)) or holdings.find(uuid)
    except NotFoundError:
        return None


def _open_places(home: Home, package: Package, now: float) -> set[str]:
    """The copies that may be read now. If there is none, the job waits for the first."""
    stores = Stores(home)
    waits = {
        copy.place: stores.of(copy.place, copy.root).seconds_until_open(now)
        for copy in package.copies
    }
    if wait := min(waits.values()):
        raise LaterError(wait, "Outside the store's hours.")
    return {place for place, wait in waits.items() if not wait}


def _recently_tried(home: Home, package: Package, now: float) -> set[str]:
    from bagit_hooks.audit_log.downloads import resting_places
    from bagit_hooks.audit_log.log import AuditLog

    since = now - load_settings(home).recent
    with AuditLog(home, is_optional=True) as audit_log:
        recent = {check.place for check in audit_log.checks(since, now, id=package.id)}
        return recent | resting_places(audit_log, now)


def _sync_interval(home: Home) -> float | None:
    settings = load_settings(home)
    return settings.sync_interval if settings.url and settings.sync_interval else None


def _watch_interval(home: Home) -> float | None:
    return min(_sync_interval(home) or HOUR, HOUR) if load_settings(home).url else None


HANDLERS = [
    Handler(REGISTER_ANNOUNCED, register_announced, attempts=_REGISTER_ATTEMPTS),
    Handler(SYNC, sync_and_alert, every=_sync_interval),
    Handler(AUDIT_SCANNED, audit_scanned),
    Handler(WATCH_DOWNLOADS, announce_failing_downloads, every=_watch_interval, starts_late=True),
]
