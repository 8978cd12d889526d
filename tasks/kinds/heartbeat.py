"""Tell a monitor outside that audits advance, so that it notices when they do not."""

import time
from pathlib import Path

from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home
from icat_plugin.base.times import MINUTE
from icat_plugin.concerns import Concern, end_concern, keep_concern
from icat_plugin.jobs.adding import AUDIT
from icat_plugin.jobs.kind import Arguments, Attempt, Handler, JobKind, Queue
from icat_plugin.jobs.table import Jobs
from tasks.alerts.announce import HEARTBEAT_FAILS
from tasks.kinds.catalog import once_started
from tasks.settings import alert_settings, schedule_settings

HEARTBEAT = JobKind("heartbeat", Queue.SEALS, Arguments)
_AT_ONCE = 0.1
# For each home, how far each running audit had come at the last heartbeat.
_progress: dict[Path, dict[int, int]] = {}


def beat(run: Attempt[Arguments]) -> None:
    """Call the monitor, if audits have advanced since the last time and none is held up."""
    from tasks.alerts.delivery import send_heartbeat

    home = run.home
    if not alert_settings(home).heartbeat_url or not _has_advanced(home) or _is_held_up(home):
        return
    try:
        send_heartbeat(alert_settings(home))
    except IcatError as error:
        title = "The heartbeat does not reach its monitor"
        cause, hint = error.message, error.hint
        failing = Concern(HEARTBEAT_FAILS, "warning", title, cause, hint, patience="alert")
        keep_concern(home, failing)
    else:
        end_concern(home, HEARTBEAT_FAILS)


def _has_advanced(home: Home) -> bool:
    """Whether an audit has just ended, or one of many hours has read further."""
    jobs = Jobs(home)
    before = _progress.get(home.path, {})
    running = jobs.recent(["running"], AUDIT.name)
    _progress[home.path] = done = {job.id: job.progress.done for job in running if job.progress}
    has_read = any(job in before and done[job] > before[job] for job in done)
    return has_read or _has_just_audited(home)


def _has_just_audited(home: Home) -> bool:
    successes = Jobs(home).last_successes()
    earliest = time.time() - schedule_settings(home).audit - MINUTE
    return successes.get(AUDIT.name, 0) > max(successes.get(HEARTBEAT.name, 0), earliest)


def _is_held_up(home: Home) -> bool:
    """An audit also ends when it can read nothing, so its end alone is no evidence."""
    from tasks.alerts.look import Look

    with Look(home) as look:
        lasting = [one for one in look.standing.concerns if one.level != "notice"]
        if look.facts.unreadable or any(one.patience in ("store", "worker") for one in lasting):
            return True
        stores = look.coverage.stores
        is_blind = any(store.results.get("unchecked") == store.copies for store in stores)
        return is_blind or look.coverage.overdue > 0


def _interval(home: Home) -> float | None:
    interval = once_started(home, schedule_settings(home).audit)
    if not interval or not alert_settings(home).heartbeat_url:
        return None
    return _AT_ONCE if _has_just_audited(home) else interval


HANDLERS = [Handler(HEARTBEAT, beat, every=_interval)]
