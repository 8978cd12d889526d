"""The audit log's SQLite file: its tables, and what happens when it cannot be used."""

import sqlite3
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, TypeVar

from icat_plugin.base import sqlite
from icat_plugin.base.errors import InconclusiveError
from icat_plugin.base.home import Home

_BUSY_SECONDS = 60
# Ids, places and store names are BLOBs, since they need not be valid Unicode.
_FIRST_SCHEMA = """
CREATE TABLE IF NOT EXISTS copies (
    id BLOB NOT NULL, place BLOB NOT NULL, store BLOB NOT NULL, searched_root BLOB,
    words TEXT NOT NULL, version TEXT NOT NULL, files INTEGER NOT NULL, bytes INTEGER NOT NULL,
    registered REAL NOT NULL, recorded REAL NOT NULL, marks TEXT NOT NULL, result TEXT NOT NULL,
    checked REAL NOT NULL DEFAULT 0, attempted REAL NOT NULL DEFAULT 0, latest INTEGER,
    PRIMARY KEY (id, place)
);
CREATE TABLE IF NOT EXISTS checks (
    number INTEGER PRIMARY KEY, run TEXT NOT NULL, id BLOB NOT NULL, store BLOB NOT NULL,
    time REAL NOT NULL, result TEXT NOT NULL, line BLOB NOT NULL
);
CREATE INDEX IF NOT EXISTS checks_of_run ON checks (run);
CREATE INDEX IF NOT EXISTS checks_of_package ON checks (id);
CREATE INDEX IF NOT EXISTS checks_in_time ON checks (time, result);
CREATE TABLE IF NOT EXISTS indexed (catalog TEXT PRIMARY KEY);
"""
# The checks that were started and did not end well, and who last held each lane.
_LANES = """
CREATE TABLE IF NOT EXISTS attempts (
    id BLOB NOT NULL, place BLOB NOT NULL, started REAL NOT NULL, times INTEGER NOT NULL,
    PRIMARY KEY (id, place)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS lanes (
    name BLOB PRIMARY KEY, who BLOB NOT NULL, pid INTEGER NOT NULL, alive REAL NOT NULL
);
"""
# `holds` is the version last read in a copy. `content` is NULL once a package is withdrawn.
# `listed` names the algorithms of a version's rows in `files`, and is empty until it has them.
_PACKAGES_AND_FILES = """
ALTER TABLE copies ADD COLUMN volume TEXT NOT NULL DEFAULT '';
ALTER TABLE copies ADD COLUMN holds INTEGER NOT NULL DEFAULT 0;
ALTER TABLE copies ADD COLUMN shares_with BLOB NOT NULL DEFAULT x'';
UPDATE copies SET holds = CAST(version AS INTEGER) WHERE result = 'ok';
CREATE INDEX copies_by_result
    ON copies (result, store, checked, recorded, attempted, bytes, volume);
CREATE INDEX copies_marked ON copies (marks) WHERE marks != '[]';
CREATE TABLE packages (
    id BLOB PRIMARY KEY, name BLOB NOT NULL, names TEXT NOT NULL, places TEXT NOT NULL,
    archives TEXT NOT NULL, content TEXT, good INTEGER NOT NULL DEFAULT 0,
    files INTEGER NOT NULL, bytes INTEGER NOT NULL
) WITHOUT ROWID;
CREATE INDEX packages_by_good ON packages (good) WHERE content IS NOT NULL;
CREATE INDEX packages_by_content ON packages (content, files, bytes);
CREATE TABLE versions (
    id BLOB NOT NULL, number INTEGER NOT NULL, files INTEGER NOT NULL, bytes INTEGER NOT NULL,
    algorithms TEXT NOT NULL, list_digest TEXT NOT NULL, listed TEXT NOT NULL DEFAULT '',
    PRIMARY KEY (id, number)
) WITHOUT ROWID;
CREATE INDEX versions_by_content ON versions (files, bytes, algorithms, list_digest);
CREATE INDEX versions_unlisted ON versions (id) WHERE listed = '';
CREATE TABLE files (
    id BLOB NOT NULL, version INTEGER NOT NULL, after BLOB NOT NULL, digests BLOB NOT NULL,
    paths TEXT NOT NULL, PRIMARY KEY (id, version, after)
);
DELETE FROM indexed;
"""
# The stores that a package has left, and the order of the lists, with all that their filters need.
_LISTS = """
CREATE TABLE former_stores (
    id BLOB NOT NULL, store BLOB NOT NULL, PRIMARY KEY (id, store)
) WITHOUT ROWID;
CREATE INDEX former_stores_by_name ON former_stores (store);
CREATE INDEX copies_worst_first ON copies (
    CASE result WHEN 'damaged' THEN 0 WHEN 'missing' THEN 1 WHEN 'review' THEN 2
    WHEN 'unchecked' THEN 3 WHEN 'withdrawn' THEN 5 ELSE 4 END,
    id, place, result, store, checked, recorded
);
DELETE FROM indexed;
"""
# The day on which each package was registered, for the chart of growth.
_DAYS = """
ALTER TABLE packages ADD COLUMN day TEXT;
UPDATE packages
    SET day = (SELECT date(registered, 'unixepoch') FROM copies WHERE copies.id = packages.id);
CREATE INDEX packages_by_day ON packages (day, bytes, content) WHERE content IS NOT NULL;
"""
MIGRATIONS = (
    _FIRST_SCHEMA,
    _LANES,
    _PACKAGES_AND_FILES,
    _LISTS,
    _DAYS,
)

T = TypeVar("T")


class Database:
    """The audit log's SQLite file.

    An optional one goes on in memory, with a warning, when its file cannot be used.
    """

    def __init__(self, home: Home, is_optional: bool) -> None:
        self._files, self._file = home.files, home.audit_log / "ledger.sqlite"
        self._is_optional = is_optional
        self._connection: sqlite3.Connection | None = None
        self._has_home = home.path.is_dir()
        self.warnings: list[str] = []

    def run(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """Do the work in one transaction. An edited file may hold values of any type."""
        try:
            self._connection = self._connection or self._connect(on_disk=self._has_home)
            with self._connection:
                return work(self._connection)
        except (sqlite3.Error, OSError, TypeError, ValueError, AttributeError) as error:
            problem = InconclusiveError(
                f"The audit log {self._file} cannot be used: {error}.",
                "Check the free space and permissions. If the file is damaged, move it aside.",
            )
            if not self._is_optional or self.warnings:
                raise problem from error
        self.close()
        self.warnings.append(f"{problem} Until then, results are not saved.")
        self._connection = self._connect(on_disk=False)
        return self.run(work)

    def all(
        self, query: str, values: Iterable[object] = (), make: Callable[..., Any] | None = None
    ) -> list[Any]:
        """Run one statement and give its rows, each passed through `make` if there is one."""
        given = list(values)

        def fetch(database: sqlite3.Connection) -> list[Any]:
            rows = database.execute(query, given)
            return [make(*row) for row in rows] if make else rows.fetchall()

        return self.run(fetch)

    def close(self) -> None:
        """Close the connection. Further work opens a new one."""
        if self._connection:
            self._connection.close()
            self._connection = None

    def _connect(self, *, on_disk: bool) -> sqlite3.Connection:
        if on_disk and not self._files.exists(self._file.parent):
            self._files.ensure_folder(self._file.parent)
        connection = sqlite.connect(
            self._files,
            self._file if on_disk else None,
            MIGRATIONS,
            busy_seconds=_BUSY_SECONDS,
            isolation_level="IMMEDIATE",
        )
        try:
            # This does not wait for other connections. If it fails, a later one makes the switch.
            with suppress(sqlite3.OperationalError):
                connection.execute("PRAGMA journal_mode = WAL")
            connection.execute("PRAGMA synchronous = NORMAL")
        except BaseException:
            connection.close()
            raise
        return connection
