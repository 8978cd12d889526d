"""Follow Archivematica: its callbacks, its list of packages, and its `fixity` command."""

from typing import Any

from bagit_hooks.archivematica.settings import load_settings
from icat_plugin.base.home import Home
from icat_plugin.base.times import HOUR
from icat_plugin.jobs.kind import Attempt, JobKind, Queue

ENROL = "archivematica-enrol"
SYNC = "archivematica-sync"
AUDIT = "archivematica-audit"
# About eight hours of retries. By then sync has long taken over.
_ENROL_ATTEMPTS = 16


def enrol(run: Attempt) -> dict[str, Any]:
    from tasks.archivematica import enrol_announced

    return enrol_announced(run)


def sync(run: Attempt) -> dict[str, Any] | None:
    from tasks.archivematica import sync_and_alert

    return sync_and_alert(run)


def audit(run: Attempt) -> dict[str, Any]:
    from tasks.archivematica import audit_scanned

    return audit_scanned(run)


def watch_downloads(run: Attempt) -> None:
    from tasks.archivematica import announce_failing_downloads

    announce_failing_downloads(run.home)


def _sync_interval(home: Home) -> float | None:
    settings = load_settings(home)
    return settings.sync_interval if settings.url and settings.sync_interval else None


def _watch_interval(home: Home) -> float | None:
    return min(_sync_interval(home) or HOUR, HOUR) if load_settings(home).url else None


KINDS = [
    JobKind(ENROL, enrol, Queue.INGEST, attempts=_ENROL_ATTEMPTS),
    JobKind(SYNC, sync, Queue.BULK, every=_sync_interval, is_exclusive=True),
    # One at a time, so that a whole `fixity scanall` keeps to the store's rate.
    JobKind(AUDIT, audit, Queue.BULK, is_exclusive=True),
    JobKind(
        "archivematica-downloads",
        watch_downloads,
        Queue.SEALS,
        every=_watch_interval,
        starts_late=True,
    ),
]
