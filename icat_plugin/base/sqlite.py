"""Open a SQLite file, and bring its schema up to date. All SQL must work on SQLite 3.34."""

import fcntl
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Literal

from icat_plugin.base.errors import newer_format
from icat_plugin.base.files import File, Files
from icat_plugin.base.times import BackOff

_JOURNAL_MAGIC = bytes.fromhex("d9d505f920a163d7")
_SUFFIXES = ("", "-wal", "-shm", "-journal")
_UNTIL_UNUSED, _ATTEMPTS = BackOff(first=0.02, longest=0.5), 12


class _Connection(sqlite3.Connection):
    """A connection that keeps a shared lock on its file's folder for as long as it is open."""

    folder: File | None = None

    def close(self) -> None:
        super().close()
        if self.folder:
            self.folder.close()

    def __del__(self) -> None:
        if self.folder:
            self.folder.close()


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
    with ExitStack() as on_failure:
        folder = None
        if path:
            descriptor = files.open_folder(path.parent)
            folder = on_failure.enter_context(closing(File(descriptor)))
            _unshare(files, path, descriptor)
            _check_files(files, path)
        connection = sqlite3.connect(
            path or ":memory:",
            timeout=busy_seconds,
            isolation_level=isolation_level,
            factory=_Connection,
        )
        connection.folder = folder
        on_failure.pop_all()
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


def _unshare(files: Files, path: Path, folder: int) -> None:
    """Give hard-linked files copies of their own, and leave `folder` with a shared lock.

    Replacing a file under an open connection would lose its writes, so that takes the folder's
    lock exclusively. If it cannot be had, the links stay for `_check_files` to refuse.
    """
    paths = [path.with_name(path.name + suffix) for suffix in _SUFFIXES]
    for _ in _UNTIL_UNUSED.attempts(_ATTEMPTS):
        if not _lock(folder, fcntl.LOCK_SH) or not any(map(files.is_shared, paths)):
            return
        if _lock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB):
            for one in paths:
                files.unshare(one)
            break
        _lock(folder, fcntl.LOCK_UN)
    _lock(folder, fcntl.LOCK_SH)


def _lock(folder: int, how: int) -> bool:
    """Lock a folder. False if another holds it, or if this file system cannot lock a folder."""
    try:
        fcntl.flock(folder, how)
    except OSError:
        return False
    return True


def _check_files(files: Files, path: Path) -> None:
    for suffix in _SUFFIXES:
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
    """Apply all due migrations or none. Another process may be first, so the version is reread."""
    connection.execute("BEGIN IMMEDIATE")
    for script in migrations[_version(connection, path, migrations) :]:
        for statement in _statements(script):
            connection.execute(statement)
    connection.execute(f"PRAGMA user_version = {len(migrations)}")
    connection.execute("COMMIT")


def _statements(script: str) -> Iterator[str]:
    """A script's statements, one at a time, since `executescript` would end the transaction."""
    statement = ""
    for piece in script.split(";"):
        statement += piece + ";"
        if sqlite3.complete_statement(statement):
            yield statement
            statement = ""
    yield statement
