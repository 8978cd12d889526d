"""The SQLite file that holds jobs, the schedule's memory, known faults and who did what.

A connection lasts for one transaction, so none is ever open across a fork or shared by threads.
"""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from icat_plugin.base import sqlite
from icat_plugin.base.errors import InconclusiveError, storage_failure
from icat_plugin.base.home import Home

_BUSY_SECONDS = 30
_FIRST_SCHEMA = """
CREATE TABLE IF NOT EXISTS jobs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    kind TEXT NOT NULL,
    queue TEXT NOT NULL,
    key TEXT NOT NULL,
    lane TEXT NOT NULL,
    arguments TEXT NOT NULL,
    asked_by TEXT NOT NULL,
    created REAL NOT NULL,
    not_before REAL,
    state TEXT NOT NULL DEFAULT 'queued',
    attempts INTEGER NOT NULL DEFAULT 0,
    lease TEXT,
    is_cancelling INTEGER NOT NULL DEFAULT 0,
    started REAL,
    finished REAL,
    progress TEXT,
    result TEXT,
    error TEXT NOT NULL DEFAULT ''
);
CREATE INDEX IF NOT EXISTS jobs_by_state ON jobs (state, queue, id);
CREATE INDEX IF NOT EXISTS jobs_by_key ON jobs (kind, key, state);
CREATE TABLE IF NOT EXISTS schedule (kind TEXT PRIMARY KEY, last_queued REAL NOT NULL);
CREATE TABLE IF NOT EXISTS successes (kind TEXT PRIMARY KEY, time REAL NOT NULL);
CREATE TABLE IF NOT EXISTS faults (
    scope TEXT NOT NULL,
    key TEXT NOT NULL,
    text TEXT NOT NULL,
    since REAL NOT NULL,
    PRIMARY KEY (scope, key)
);
CREATE TABLE IF NOT EXISTS arrivals (
    place BLOB PRIMARY KEY,
    fingerprint TEXT NOT NULL,
    since REAL NOT NULL,
    is_queued INTEGER NOT NULL DEFAULT 0
);
"""
_ACTIONS = """
CREATE TABLE IF NOT EXISTS actions (
    id INTEGER PRIMARY KEY,
    time REAL NOT NULL,
    who TEXT NOT NULL,
    what TEXT NOT NULL,
    job INTEGER
);
CREATE INDEX IF NOT EXISTS actions_by_job ON actions (job);
"""
_RESUMING = """
ALTER TABLE jobs ADD COLUMN began REAL;
ALTER TABLE jobs ADD COLUMN retries INTEGER NOT NULL DEFAULT 0;
ALTER TABLE jobs ADD COLUMN cause TEXT NOT NULL DEFAULT '';
"""
MIGRATIONS = (_FIRST_SCHEMA, _ACTIONS, _RESUMING)


class DamagedTableError(InconclusiveError):
    """The job table is corrupt, which no wait will mend."""


def jobs_folder(home: Home) -> Path:
    """The folder that holds the job table and its locks."""
    return home.path / "jobs"


def lease_file(home: Home, lease: str) -> Path:
    """The file that a running job's worker keeps locked."""
    # The name may come from an edited job table, and must not lead out of the folder.
    return jobs_folder(home) / "leases" / os.path.basename(f"{lease}.lock")


@contextmanager
def reading(home: Home) -> Iterator[sqlite3.Connection]:
    """Open the job table to read it. A home with none reads as empty, and is left without one."""
    with _connected(home, may_create=False) as database:
        yield database


@contextmanager
def writing(home: Home) -> Iterator[sqlite3.Connection]:
    """One transaction, on disk by the time the block ends."""
    try:
        home.files.ensure_folder(jobs_folder(home))
    except OSError as error:
        raise storage_failure(error) from None
    with _connected(home, may_create=True) as database:
        # Truncating the journal needs no sync of the folder to make a commit last.
        database.execute("PRAGMA journal_mode = TRUNCATE")
        database.execute("PRAGMA synchronous = FULL")
        database.execute("BEGIN IMMEDIATE")
        yield database
        database.execute("COMMIT")


def check_table(home: Home) -> None:
    """Raise unless the whole job table is sound and can be written to. None at all is sound."""
    with reading(home) as database:
        (verdict,) = database.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise sqlite3.DatabaseError(" ".join(verdict.split()))
        # A write that changes nothing, but needs the lock, the right and the room for a journal.
        database.execute("PRAGMA journal_mode = TRUNCATE")
        database.execute("BEGIN IMMEDIATE")
        database.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")
        database.execute("ROLLBACK")


@contextmanager
def _connected(home: Home, *, may_create: bool) -> Iterator[sqlite3.Connection]:
    file = jobs_folder(home) / "jobs.sqlite"
    try:
        try:
            path = file if may_create or home.files.exists(file) else None
            connection = sqlite.connect(home.files, path, MIGRATIONS, busy_seconds=_BUSY_SECONDS)
        except OSError as error:
            raise storage_failure(error) from None
        with closing(connection) as database:
            database.row_factory = sqlite3.Row
            yield database
    except sqlite3.OperationalError as error:
        raise InconclusiveError(
            f"The job table {file} cannot be used: {error}.",
            "Check the free space and the permissions there, then try again.",
        ) from None
    except sqlite3.DatabaseError as error:
        raise DamagedTableError(
            f"The job table {file} is damaged: {error}.",
            "Move it away, and queue unfinished work again. The catalog does not depend on it.",
        ) from None
