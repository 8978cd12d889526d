"""Audit what is due, or the packages that were asked for."""

from typing import Any

from icat_plugin.base.home import Home
from icat_plugin.jobs.kind import Attempt, JobKind, Queue
from tasks.catalog_state import once_started
from tasks.settings import schedule_settings


def audit(run: Attempt) -> dict[str, Any] | None:
    from tasks.auditing import audit_and_alert

    return audit_and_alert(run)


def _audit_interval(home: Home) -> float | None:
    """Often enough to keep to the shortest interval that any store has."""
    from bagit_hooks.stores.settings import load_audit_settings, load_stores

    longest = once_started(home, schedule_settings(home).audit)
    if not longest:
        return None
    intervals = [store.interval for store in load_stores(home) if store.interval]
    return min(longest, load_audit_settings(home).interval, *intervals)


KINDS = [JobKind("audit", audit, Queue.BULK, every=_audit_interval)]
