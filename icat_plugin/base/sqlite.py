"""Open a SQLite file, and bring its schema up to date. All SQL must work on SQLite 3.34."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Literal

from icat_plugin.base.errors import newer_format
from icat_plugin.base.files import Files

_JOURNAL_MAGIC = bytes.fromhex("d9d505f920a163d7")


def connect(
    files: Files,
    path: Path | None,
    migrations: Sequence[str],
    *,
    busy_seconds: float,
    isolation_level: Literal["IMMEDIATE"] | None = None,
) -> sqlite3.Connection:
    """A connection to the file, or with no path to an empty database in memory.

    `migrations` are SQL scripts, oldest first, and the file's `user_version` counts those that it
    has had. So add to the end of the list, and never change one that has been released.
    Raises `sqlite3.Error` or `OSError`, and `UsageError` for a file of a later release.
    """
    if path:
        _check_files(files, path)
    connection = sqlite3.connect(
        path or ":memory:", timeout=busy_seconds, isolation_level=isolation_level
    )
    try:
        if path:
            # SQLite opens by name, so look again before anything is written.
            files.refuse_links(path)
        # On macOS, a plain sync leaves the bytes in the drive's own cache.
        connection.execute("PRAGMA fullfsync = ON")
        if _version(connection, path, migrations) < len(migrations):
            _migrate(connection, path, migrations)
    except BaseException:
        connection.close()
        raise
    return connection


def scratch(schema: str) -> sqlite3.Connection:
    """A private database that spills to the temporary folder, and ends with its connection."""
    connection = sqlite3.connect("", isolation_level=None, check_same_thread=False)
    connection.executescript(schema)
    return connection


def _check_files(files: Files, path: Path) -> None:
    for suffix in ("", "-wal", "-shm", "-journal"):
        files.refuse_links(path.with_name(path.name + suffix))
    # A journal that ends with this mark names a further file, anywhere, which SQLite would delete.
    journal = path.with_name(path.name + "-journal")
    with suppress(FileNotFoundError), closing(files.open(journal)) as file:
        size, mark = file.size(), _JOURNAL_MAGIC
        if size > len(mark) and file.read(len(mark), size - len(mark)) == mark:
            raise sqlite3.DatabaseError(f"ICAT did not write {journal}")


def _version(connection: sqlite3.Connection, path: Path | None, migrations: Sequence[str]) -> int:
    found: int = connection.execute("PRAGMA user_version").fetchone()[0]
    if found > len(migrations):
        raise newer_format(str(path), found, len(migrations))
    if found < 0:
        raise sqlite3.DatabaseError(f"no release has the format version {found}")
    return found


def _migrate(connection: sqlite3.Connection, path: Path | None, migrations: Sequence[str]) -> None:
    """All or none. The version is read again under the lock, as another process may be first."""
    connection.execute("BEGIN IMMEDIATE")
    for script in migrations[_version(connection, path, migrations) :]:
        for statement in _statements(script):
            connection.execute(statement)
    connection.execute(f"PRAGMA user_version = {len(migrations)}")
    connection.execute("COMMIT")


def _statements(script: str) -> Iterator[str]:
    """One at a time, since `executescript` would end the transaction."""
    statement = ""
    for piece in script.split(";"):
        statement += piece + ";"
        if sqlite3.complete_statement(statement):
            yield statement
            statement = ""
    yield statement
