"""The record of who did what. It lies beside the jobs, and is no part of the catalog."""

import sqlite3
import time
from typing import NamedTuple

from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.jobs.database import reading, writing

_MOST_KEPT = 100_000


class Action(NamedTuple):
    """One thing that a person did, and the job that it concerns, if any."""

    time: float
    who: str
    what: str
    job: int | None


def record_action(home: Home, who: str, what: str, job: int | None = None) -> None:
    """Note that someone has just done something."""
    with writing(home) as database:
        add_action(database, Action(time.time(), who, what, job))


def add_action(database: sqlite3.Connection, action: Action) -> None:
    """Note an action within the caller's transaction."""
    added = database.execute(
        "INSERT INTO actions (time, who, what, job) VALUES (?, ?, ?, ?)",
        (action.time, visible(action.who), visible(action.what), action.job),
    )
    database.execute("DELETE FROM actions WHERE id <= ?", ((added.lastrowid or 0) - _MOST_KEPT,))


def recent_actions(
    home: Home, job: int | None = None, limit: int = 50, skip: int = 0
) -> list[Action]:
    """What was done, or what was done to one job, newest first."""
    chosen, values = ("1", ()) if job is None else ("job = ?", (job,))
    query = f"SELECT time, who, what, job FROM actions WHERE {chosen} ORDER BY id DESC"
    with reading(home) as database:
        rows = database.execute(f"{query} LIMIT ? OFFSET ?", (*values, limit, skip))
        return [Action(*row) for row in rows]
