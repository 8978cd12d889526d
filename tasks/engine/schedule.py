"""Queue the scheduled jobs that are due.

The job table, not the ticker, remembers when each last ran. So a restart postpones nothing, a long
stop is caught up with one run, and two tickers queue nothing twice.
"""

import sqlite3
import threading
import time
from typing import Any

from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home
from icat_plugin.jobs.database import reading, writing
from icat_plugin.jobs.kind import SCHEDULE, Handler
from icat_plugin.jobs.table import CLOCK_SLACK, Job, add_job
from tasks.broker.connection import wake
from tasks.kinds import all_handlers
from tasks.repeating import repeat
from tasks.settings import schedule_settings

_TICK_SECONDS = 1.0


def tick(home: Home, now: float) -> list[Job]:
    """Queue what is due. One feature's bad setting is raised only once the others are served."""
    home = home.for_operation()
    if not schedule_settings(home).enabled:
        return []
    with reading(home) as database:
        last_queued = dict(database.execute("SELECT kind, last_queued FROM schedule"))
    jobs, errors = [], []
    for handler in all_handlers().values():
        try:
            interval = handler.every(home) if handler.every else None
        except (IcatError, OSError) as error:
            errors.append(error)
            continue
        if interval and is_due(last_queued.get(handler.kind.name), interval, now):
            with writing(home) as database:
                jobs += _queue_if_due(database, handler, interval, now)
    wake(home, jobs)
    if errors:
        raise errors[0]
    return jobs


def keep_schedule(home: Home, stopping: threading.Event) -> None:
    """Queue the jobs that fall due, until `stopping` is set."""
    repeat(lambda: tick(home, time.time()), _TICK_SECONDS, stopping)


def is_due(last: float | None, interval: float, now: float) -> bool:
    """A last run that lies well ahead, as after a wrong clock, counts as none."""
    return last is None or now - last >= interval or last - now > CLOCK_SLACK


def _queue_if_due(
    database: sqlite3.Connection, handler: Handler[Any], interval: float, now: float
) -> list[Job]:
    name = handler.kind.name
    row = database.execute("SELECT last_queued FROM schedule WHERE kind = ?", (name,))
    (last,) = row.fetchone() or (None,)
    is_under_way = database.execute(
        "SELECT 1 FROM jobs WHERE kind = ? AND key = '{}' AND state IN ('queued', 'running')",
        (name,),
    ).fetchone()
    if is_under_way or not is_due(last, interval, now):
        return []
    database.execute("REPLACE INTO schedule VALUES (?, ?)", (name, now))
    if last is None and handler.starts_late:
        return []
    return [add_job(database, handler.kind, {}, asked_by=SCHEDULE, now=now)]
