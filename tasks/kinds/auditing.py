"""Run an audit for a job, and announce what is new in its results."""

from __future__ import annotations

import math
import pickle
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from icat_plugin.base.errors import InconclusiveError, NotFoundError
from icat_plugin.base.home import Home
from icat_plugin.concerns import end_concern, keep_concern
from icat_plugin.jobs.adding import AUDIT, AuditArguments, queue_job
from icat_plugin.jobs.kind import SCHEDULE, Attempt, Handler, JobResult, LaterError
from icat_plugin.jobs.table import UNFINISHED, Jobs
from tasks.alerts.announce import clear_alert
from tasks.broker.connection import wake
from tasks.kinds._reading import bulk_reading
from tasks.kinds.catalog import announcing_tampering, once_started
from tasks.settings import schedule_settings

if TYPE_CHECKING:
    from bagit_hooks.audit_log.results import Check
    from bagit_hooks.audit_log.schedule import Lull

# A run that is still going this long after it first found damage sends an early summary.
EARLY_ALERT_SECONDS = 300
_AUDIT_LOG_ALERT = "audit ledger"  # Under which release 0.1 announced unsaved results.
_SCHEDULES_KEY = "{}"  # A job's key is its arguments, and the schedule gives none.
_BUSY_SECONDS = 30
_REGISTERING_KINDS = ("register", "arrival")
_REGISTERING_SECONDS = 10
_MOST_LISTED = 100
_LEAST_PAUSE_SECONDS = 60
_lulls: dict[Path, Lull] = {}


class FailedCopy(msgspec.Struct, frozen=True):
    """A copy that an audit did not find intact."""

    id: str
    place: str
    result: str


class AuditJobResult(JobResult, frozen=True):
    """The worst result, how many copies had each, how many are left, and the first that failed."""

    result: str
    totals: Mapping[Any, int]
    left: int
    faults: list[FailedCopy]
    warnings: tuple[str, ...] = ()


def audit_and_alert(run: Attempt[AuditArguments]) -> AuditJobResult | None:
    """Audit the packages that the job names, and announce damage and later additions."""
    from bagit_hooks.audit_log.schedule import Lull
    from bagit_hooks.operations.audit import AuditBusyError, AuditRequest, audit

    ids = run.arguments.ids
    is_due_only = not ids and not run.arguments.all
    # What has been checked is no longer due, so such a run goes on by itself.
    resumes = None if is_due_only else run.resumes
    request = AuditRequest(
        ids=ids, due=is_due_only, spot_check=run.is_scheduled, wait=False, resumes=resumes
    )
    lull = _lulls.pop(run.home.path, Lull()) if run.is_scheduled else None
    with announcing_tampering(run.home), bulk_reading(run) as options:
        meanwhile = _Meanwhile(run)
        options |= {"progress": meanwhile.progress, "on_result": meanwhile.note}
        try:
            report = audit(run.home, request, who=run.asked_by, lull=lull, **options)
        except AuditBusyError:
            if run.is_scheduled:
                return None  # Waiting here would hold up the stores that fall due meanwhile.
            raise LaterError(_BUSY_SECONDS, "Another audit is under way.") from None
        except NotFoundError:
            if any(Jobs(run.home).recent(UNFINISHED, kind, limit=1) for kind in _REGISTERING_KINDS):
                raise LaterError(_REGISTERING_SECONDS, "It may be among the queued bags.") from None
            raise
        # After a lull there is nothing new, and a look at the standing grows with the packages.
        if not (lull and lull.has_lasted and schedule_settings(run.home).watch):
            announce_results(run.home, [*report.faults, *meanwhile.latest])
    if lull:
        _lulls[run.home.path] = lull
    if run.is_scheduled and not any(report.totals.values()):
        return None
    faults = [
        FailedCopy(check.id, check.place, check.verdict.result)
        for check in report.faults[:_MOST_LISTED]
    ]
    warnings = report.warnings[:_MOST_LISTED] if resumes or report.result == "inconclusive" else ()
    return AuditJobResult(report.result, report.totals, report.left, faults, warnings)


def pack_lulls() -> str:
    """When this worker knows the next audits to be due, as one line for the worker after it."""
    return pickle.dumps(_lulls).hex()


def unpack_lulls(packed: str) -> None:
    """Take over an earlier worker's lulls. Pass only what came from `serve`, never a file."""
    # They may be cut short, or of another release. Without them, an audit walks the catalog.
    with suppress(Exception):
        _lulls.update(pickle.loads(bytes.fromhex(packed)))


def announce_results(home: Home, found_now: list[Check]) -> None:
    """Announce what audits have found.

    It works from the saved results, so it also tells of a killed run and of audits run by hand.
    """
    from bagit_hooks.audit_log.log import AuditLog
    from tasks.alerts.audit_messages import unsaved_concern
    from tasks.alerts.concerns import announce_concerns

    # A run that fails to save one result saves none after it.
    if latest := max(found_now, key=lambda check: check.time, default=None):
        try:
            with AuditLog(home) as audit_log:
                if not audit_log.has_saved(latest):
                    raise InconclusiveError(
                        f"The audit log in {home.path} did not take the latest results.",
                        "Check the free space, and that the worker's user may write to it.",
                    )
            end_concern(home, "results_not_saved")
            clear_alert(home, _AUDIT_LOG_ALERT)
        except InconclusiveError as error:
            keep_concern(home, unsaved_concern(error, found_now))
    # After a stop, what is known of peers and buckets is stale until the watch has asked them.
    schedule = schedule_settings(home)
    is_watched = schedule.enabled and schedule.watch
    announce_concerns(home, leave=("peers", "buckets") if is_watched else ())


class _Meanwhile:
    """What must not wait for the end of a run of many hours, which may never come.

    That is word of damage, and the audits of the stores that the run is not, or no longer, in.
    """

    def __init__(self, run: Attempt[AuditArguments]) -> None:
        self._run = run
        self._found: list[Check] = []
        self._next_alert: float | None = None
        self._patience = EARLY_ALERT_SECONDS
        self._interval = _audit_interval(run.home) if run.is_scheduled else None
        self._next_audit = time.monotonic() + (self._interval or math.inf)
        self.latest: list[Check] = []

    def note(self, check: Check) -> None:
        from bagit_hooks.packages.verdict import FAULTS

        self.latest = [check]
        if check.result in FAULTS:
            self._found.append(check)
            self._next_alert = self._next_alert or time.monotonic() + self._patience

    def progress(self, done: int, total: int, note: str) -> None:
        run, now = self._run, time.monotonic()
        run.bytes_progress(done, total, note)
        if self._next_alert is not None and now >= self._next_alert:
            # Ever less often, or a failing disk would send a message for each package.
            self._next_alert, self._patience = None, 2 * self._patience + _LEAST_PAUSE_SECONDS
            announce_results(run.home, self._found)
        if self._interval and now >= self._next_audit:
            self._next_audit = now + self._interval
            if _holds_up_the_schedule(run.home):
                key = f"beside {uuid.uuid4().hex}"
                beside = queue_job(run.home, AUDIT, {}, asked_by=SCHEDULE, key=key)
                wake(run.home, [beside])


def _holds_up_the_schedule(home: Home) -> bool:
    """Whether the schedule's own audit runs, so that it queues no other, and none is waiting.

    At any other time it is left to the schedule, or each audit could queue the next without end.
    """
    jobs = Jobs(home)
    if not schedule_settings(home).enabled or jobs.recent(["queued"], AUDIT.name, limit=1):
        return False
    return any(job.key == _SCHEDULES_KEY for job in jobs.recent(["running"], AUDIT.name))


def _audit_interval(home: Home) -> float | None:
    """Often enough to keep to the shortest interval that any store has."""
    from bagit_hooks.stores.settings import load_audit_settings, load_stores

    longest = once_started(home, schedule_settings(home).audit)
    if not longest:
        return None
    intervals = [store.interval for store in load_stores(home) if store.interval]
    return min(longest, load_audit_settings(home).interval, *intervals)


HANDLERS = [Handler(AUDIT, audit_and_alert, every=_audit_interval)]
