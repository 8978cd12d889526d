"""Downloads that keep failing: when to try them again, and when a package may be lost."""

from collections.abc import Iterator
from itertools import takewhile

from bagit_hooks.archivematica.notes import DOWNLOAD_BACK_OFF
from bagit_hooks.archivematica.records import is_service_place
from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.results import Check
from bagit_hooks.causes import FAILED_DOWNLOADS

_FAILURES_IN_A_ROW = 2


def resting_places(audit_log: AuditLog, now: float) -> set[str]:
    """The copies whose download failed too recently for a worker to try it again."""
    return {
        run[0].place
        for run in _runs_of_failures(audit_log)
        if 0 <= now - run[0].time < DOWNLOAD_BACK_OFF.pause_after(len(run))
    }


def failing_downloads(audit_log: AuditLog) -> list[Check]:
    """The copies whose download keeps failing, though others have been read in the meantime.

    The service answers for lost bytes as for any fault of its own, so this is the only sign. An
    empty download needs no such comparison: a whole bucket may be gone.
    """
    runs = [run for run in _runs_of_failures(audit_log) if len(run) >= _FAILURES_IN_A_ROW]
    if not runs:
        return []
    later = audit_log.checks(since=min(run[-1].time for run in runs))
    last_read = max((check.time for check in later if _was_read(check)), default=0)
    return [
        run[0]
        for run in runs
        if run[-1].time < last_read or run[0].verdict.cause_code == "download-empty"
    ]


def _runs_of_failures(audit_log: AuditLog) -> Iterator[list[Check]]:
    """For each copy whose last download failed, its unbroken run of failures, the latest first."""
    for latest in filter(_failed, audit_log.faults()):
        own = [check for check in audit_log.checks(id=latest.id) if check.place == latest.place]
        yield list(takewhile(_failed, reversed(own))) or [latest]


def _failed(check: Check) -> bool:
    return check.result == "unchecked" and check.verdict.has_cause(FAILED_DOWNLOADS)


def _was_read(check: Check) -> bool:
    return check.result in ("ok", "damaged") and is_service_place(check.place)
