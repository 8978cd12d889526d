"""The audit log: results, and an index of the catalog's packages to search and count.

It needs no catalog, so the web pages open when that is gone. Use one AuditLog in each thread.
"""

import json
import sqlite3
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, Self, TypeVar

import msgspec

from bagit_hooks.audit_log import schedule
from bagit_hooks.audit_log.migration import with_codes
from bagit_hooks.audit_log.results import Check
from bagit_hooks.packages import records
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.keys import normal_form
from bagit_hooks.packages.package import Copy, Package
from bagit_hooks.packages.records import Mark
from bagit_hooks.packages.verdict import FAULTS
from bagit_hooks.reading.results import decode_path, encode_path
from bagit_hooks.stores.settings import Stores
from icat_plugin.base import formats, sqlite
from icat_plugin.base.errors import InconclusiveError, newer_format
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.origin import Origin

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
MIGRATIONS = (_FIRST_SCHEMA,)

T = TypeVar("T")


class Database:
    """The audit log's SQLite file.

    An optional one goes on in memory, with a warning, when its file cannot be used.
    """

    def __init__(
        self, home: Home, prepare: Callable[[sqlite3.Connection], None], is_optional: bool
    ) -> None:
        self._files, self._file = home.files, home.audit_log / "ledger.sqlite"
        self._prepare = prepare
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
            self._prepare(connection)
        except BaseException:
            connection.close()
            raise
        return connection


_BATCH = 500
_HELD = "result != 'withdrawn'"
_OVERDUE = f"({_HELD} AND is_overdue(store, checked, recorded))"
_COPY_COLUMNS = f"id, place, store, files, bytes, recorded, marks, result, checked, {_OVERDUE}"
_WORST_FIRST = """CASE result WHEN 'damaged' THEN 0 WHEN 'missing' THEN 1 WHEN 'review' THEN 2
    WHEN 'unchecked' THEN 3 WHEN 'withdrawn' THEN 5 ELSE 4 END, id, place"""
# A result belongs to the version that it was checked against.
_INDEX = """
INSERT INTO copies (id, place, store, searched_root, words, version, files, bytes, registered,
    recorded, marks, result) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
ON CONFLICT (id, place) DO UPDATE SET store = excluded.store, words = excluded.words,
    searched_root = excluded.searched_root, marks = excluded.marks, recorded = excluded.recorded"""
# That a copy cannot be checked now does not undo the damage that was last shown.
_SAVE = f"""
UPDATE copies SET attempted = :time, checked = iif(:result = 'unchecked', checked, :time),
    result = iif(:result = 'unchecked' AND result IN {FAULTS}, result, :result),
    latest = iif(:result = 'unchecked' AND result IN {FAULTS}, latest, :number)
WHERE id = :id AND place = :place AND CAST(version AS INTEGER) = :version"""


class CopyRow(msgspec.Struct, frozen=True):
    """One copy as the index has it, with its latest result.

    `result` is a verdict's, "never" or "withdrawn". `checked` is None for never.
    """

    id: str
    place: str
    store: str
    files: int
    bytes: int
    recorded: float
    marks: list[Mark]
    result: str
    checked: float | None
    is_overdue: bool


class Page(msgspec.Struct, frozen=True):
    """Some of the copies that match a search, and how many match in all."""

    total: int
    rows: list[CopyRow]


class StoreCoverage(msgspec.Struct):
    """One store's copies, counted by result, and those of them that are overdue."""

    name: str
    copies: int = 0
    bytes: int = 0
    results: dict[str, int] = {}
    overdue: int = 0
    overdue_results: dict[str, int] = {}


class Coverage(msgspec.Struct, frozen=True):
    """How much is held, and how its audits stand.

    Files and bytes count each package once. `due` leaves out the stores that are closed.
    """

    packages: int
    copies: int
    files: int
    bytes: int
    results: dict[str, int]
    overdue: int
    due: int
    last_checked: float | None
    stores: list[StoreCoverage]


class AuditLog:
    """The stored audit results and the index of copies. See `Database` for `is_optional`."""

    def __init__(
        self, home: Home, *, is_optional: bool = False, clock: Callable[[], float] = time.time
    ) -> None:
        self._stores = Stores(home)
        self._clock = clock
        self._database = Database(home, self._add_functions, is_optional)
        self.warnings = self._database.warnings

    def index(self, packages: Iterable[Package]) -> None:
        """Bring these packages' rows up to date. A new version loses the old result."""
        remaining = iter(packages)
        while batch := list(islice(remaining, _BATCH)):
            self._database.run(lambda database: self._index(database, batch))

    def index_if_absent(self, package: Package) -> None:
        """Index the package unless it has a row already."""
        if not self._all("SELECT 1 FROM copies WHERE id = ?", [encode_path(package.id)]):
            self.index([package])

    def reindex(self, origin: Origin, packages: Iterable[Package] | None = None) -> None:
        """Match the catalog, whose `packages` the caller may be walking anyway."""
        stale = set(self._all("SELECT DISTINCT id FROM copies"))

        def seen() -> Iterator[Package]:
            for package in Holdings(origin) if packages is None else packages:
                stale.discard((encode_path(package.id),))
                yield package

        self.index(seen())
        if stale:
            # Another process may have registered them since this view of the catalog was taken.
            with Origin.open(origin.home) as newest:
                held = Holdings(newest)
                gone = [row for row in stale if not held.find(decode_path(bytes(row[0])))]
            self._database.run(lambda db: db.executemany("DELETE FROM copies WHERE id = ?", gone))
        basis = self._basis(origin)
        self._all("DELETE FROM indexed WHERE catalog != ?", [basis])
        self._all("INSERT OR IGNORE INTO indexed VALUES (?)", [basis])

    def ensure_indexed(self, origin: Origin) -> None:
        """Index everything again if the catalog or the stores' folders are not those indexed."""
        if not self._all("SELECT 1 FROM indexed WHERE catalog = ?", [self._basis(origin)]):
            self.reindex(origin)

    def _basis(self, origin: Origin) -> str:
        """What the index is made from: a catalog, and the folders that give places their store."""
        folders = sorted(ascii((s.name, str(s.path))) for s in self._stores.configured if s.path)
        return " ".join([str(origin.history.token(0)), *folders])

    def save(self, run: str, check: Check, line: bytes) -> None:
        """Store a check as the line that its run digested, and update its copy's result."""
        fields = {"run": run, "line": line, "place": encode_path(check.place)}
        columns = dict(zip(("id", "store", "time", "result"), columns_of(check), strict=True))

        def save(database: sqlite3.Connection) -> None:
            row = "INSERT INTO checks VALUES (NULL, :run, :id, :store, :time, :result, :line)"
            number = database.execute(row, fields | columns).lastrowid
            database.execute(
                _SAVE, {**fields, **columns, "number": number, "version": check.version}
            )

        self._database.run(save)

    def has_saved(self, check: Check) -> bool:
        """Whether a check of that package at that very time is stored."""
        query = "SELECT 1 FROM checks WHERE id = ? AND time = ?"
        return bool(self._all(query, [encode_path(check.id), check.time]))

    def times(self) -> dict[tuple[str, str], schedule.Times]:
        """When each copy that was ever attempted was last checked, by id and place."""
        return dict(
            self._all(
                "SELECT id, place, checked, attempted FROM copies WHERE attempted",
                make=lambda package_id, place, checked, attempted: (
                    (decode_path(package_id), decode_path(place)),
                    schedule.Times(float(checked), float(attempted)),
                ),
            )
        )

    def searched_roots(self) -> list[str]:
        """The folders in which `register` has searched and found a package."""
        query = "SELECT DISTINCT searched_root FROM copies WHERE searched_root IS NOT NULL"
        return self._all(query, make=decode_path)

    def store_names(self) -> list[str]:
        """The names of the stores that hold a copy, sorted."""
        query = f"SELECT DISTINCT store FROM copies WHERE {_HELD} ORDER BY 1"
        return self._all(query, make=decode_path)

    def copies(
        self,
        search: str = "",
        result: str | None = None,
        store: str | None = None,
        offset: int = 0,
        limit: int = 50,
    ) -> Page:
        """One page of the copies that match.

        Worst first. Every word of `search` must be in the id or place. See CopyRow for
        `result`, which may also be "overdue" or "marked".
        """
        tests: list[tuple[str, object]] = [("instr(words, ?)", w) for w in _words(search).split()]
        if result:
            special = {"overdue": f"{_OVERDUE} AND ? != ''", "marked": "marks != '[]' AND ? != ''"}
            tests.append((special.get(result, "result = ?"), visible(result)))
        if store is not None:
            tests.append(("store = ?", encode_path(store)))
        where = " AND ".join(test for test, _ in tests) or "1"
        values = [value for _, value in tests]
        [(total,)] = self._all(f"SELECT count(*) FROM copies WHERE {where}", values)
        page = f"SELECT rowid FROM copies WHERE {where} ORDER BY {_WORST_FIRST} LIMIT ? OFFSET ?"
        return Page(total, self._copies(f"rowid IN ({page})", [*values, limit, min(offset, total)]))

    def copies_of(self, package_id: str) -> list[CopyRow]:
        """The package's copies, worst first."""
        return self._copies("id = ?", [encode_path(package_id)])

    def latest(self, package_id: str) -> list[Check]:
        """The check that stands for each of the package's copies."""
        return self._latest("copies.id = ?", [encode_path(package_id)])

    def faults(self) -> list[Check]:
        """The latest check of every copy that is not known to be intact."""
        return self._latest("copies.result != 'ok'", [])

    def coverage(self) -> Coverage:
        """Count what is held, by store and by result."""
        stores: dict[str, StoreCoverage] = {}
        results: Counter[str] = Counter()
        closed = {s.name for s in self._stores.configured if s.seconds_until_open(self._clock())}
        all_due = 0
        for name, result, copies, size, overdue, due in self._all(
            f"""SELECT store, result, count(*), total(bytes), sum({_OVERDUE}),
            sum(is_due(store, checked, attempted)) FROM copies WHERE {_HELD} GROUP BY 1, 2"""
        ):
            store = stores.setdefault(decode_path(name), StoreCoverage(decode_path(name)))
            store.copies += copies
            store.bytes += int(size)
            store.overdue += overdue
            store.results[result] = copies
            store.overdue_results[result] = overdue
            results[result] += copies
            all_due += 0 if store.name in closed else due
        [(packages, files, size, last)] = self._all(
            f"""SELECT count(*), total(files), total(bytes), max(checked) FROM (SELECT files, bytes,
            max(iif(checked <= ?, checked, 0)) AS checked FROM copies WHERE {_HELD} GROUP BY id)""",
            [self._clock()],
        )
        overdue = sum(store.overdue for store in stores.values())
        totals = (packages, results.total(), int(files), int(size))
        return Coverage(*totals, dict(results), overdue, all_due, last or None, [*stores.values()])

    def growth(self) -> list[tuple[str, int, int]]:
        """For each UTC day, the packages registered on it that are still held, and their bytes."""
        return self._all(
            f"""SELECT date(registered, 'unixepoch'), count(*), CAST(total(bytes) AS INTEGER)
            FROM (SELECT registered, bytes FROM copies WHERE {_HELD} GROUP BY id) GROUP BY 1"""
        )

    def checks_by_day(self, since: float = 0) -> list[tuple[str, str, int]]:
        """For each UTC day and result, the number of checks."""
        query = "SELECT date(time, 'unixepoch'), result, count(*) FROM checks WHERE time >= ?"
        return self._all(f"{query} GROUP BY 1, 2", [since])

    def checks(
        self,
        since: float | None = None,
        until: float | None = None,
        store: str | None = None,
        id: str | None = None,  # noqa: A002
    ) -> Iterator[Check]:
        """The stored checks that match.

        Oldest first, from `since` up to but not including `until`.
        """
        tests = {
            "time >= ?": since,
            "time < ?": until,
            "store = ?": None if store is None else encode_path(store),
            "id = ?": None if id is None else encode_path(id),
        }
        given = {test: value for test, value in tests.items() if value is not None}
        return self._paged("line", given, _decode_check)

    def rows_of(self, run: str) -> Iterator[tuple[Any, ...]]:
        """A run's checks as stored: the line, then the columns that `columns_of` gives."""
        return self._paged("line, id, store, time, result", {"run = ?": run}, lambda *row: row)

    def run_sizes(self, since: float, until: float) -> dict[str, int]:
        """How many checks each run has stored from `since` up to `until`."""
        query = "SELECT run, count(*) FROM checks WHERE time >= ? AND time < ? GROUP BY run"
        return dict(self._all(query, [since, until]))

    def close(self) -> None:
        """Release the database file."""
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _all(
        self, query: str, values: Iterable[object] = (), make: Callable[..., Any] | None = None
    ) -> list[Any]:
        def fetch(database: sqlite3.Connection) -> list[Any]:
            rows = database.execute(query, list(values))
            return [make(*row) for row in rows] if make else rows.fetchall()

        return self._database.run(fetch)

    def _paged(self, columns: str, tests: dict[str, Any], make: Callable[..., T]) -> Iterator[T]:
        where = " AND ".join(["number > ?", *tests])
        query = f"SELECT number, {columns} FROM checks WHERE {where} ORDER BY 1 LIMIT {_BATCH}"
        last = -(2**63)
        while page := self._all(query, [last, *tests.values()], lambda n, *row: (n, make(*row))):
            yield from (made for _, made in page)
            last = page[-1][0]

    def _copies(self, where: str, values: list[object]) -> list[CopyRow]:
        query = f"SELECT {_COPY_COLUMNS} FROM copies WHERE {where} ORDER BY {_WORST_FIRST}"
        return self._all(query, values, self._copy_row)

    def _copy_row(self, *row: Any) -> CopyRow:
        package_id, place, store, files, size, recorded, marks, result, checked, overdue = row
        names = (decode_path(package_id), decode_path(place), decode_path(store))
        marks = msgspec.convert(json.loads(marks), list[Mark])
        checked = checked if 0 < checked <= self._clock() else None
        return CopyRow(*names, files, size, recorded, marks, result, checked, bool(overdue))

    def _latest(self, where: str, values: list[object]) -> list[Check]:
        query = f"SELECT line FROM copies JOIN checks ON number = latest WHERE {where}"
        return self._all(f"{query} ORDER BY copies.id, place", values, _decode_check)

    def _index(self, database: sqlite3.Connection, packages: list[Package]) -> None:
        for package in packages:
            rows = [self._row(package, copy) for copy in package.copies or [Copy("")]]
            package_id, version = rows[0][0], rows[0][5]
            places = ", ".join("?" * len(rows))
            database.execute(
                f"DELETE FROM copies WHERE id = ? AND (version != ? OR place NOT IN ({places}))",
                [package_id, version, *(row[1] for row in rows)],
            )
            database.executemany(_INDEX, rows)

    def _row(self, package: Package, copy: Copy) -> tuple[object, ...]:
        version = package.version
        last = next(e for e in reversed(package.events) if e.place == copy.place or not copy.place)
        return (
            encode_path(package.id),
            encode_path(copy.place),
            encode_path(copy.place and self._stores.of(copy.place, copy.root).name),
            encode_path(copy.root) if copy.searched else None,
            _words(f"{package.id} {copy.place}"),
            f"{version.number}:{visible(version.list_digest)}",
            version.files,
            version.bytes,
            package.events[0].time,
            last.time,
            json.dumps(msgspec.to_builtins(package.marks)),
            "never" if copy.place else "withdrawn",
        )

    def _add_functions(self, database: sqlite3.Connection) -> None:
        for rule in (schedule.is_due, schedule.is_overdue):
            database.create_function(rule.__name__, 3, self._for_sql(rule))

    def _for_sql(self, rule: Callable[..., bool]) -> Callable[[bytes, float, float], bool]:
        interval_of, clock = self._stores.interval_of, self._clock
        return lambda store, one, other: rule(interval_of(decode_path(store)), one, other, clock())


def columns_of(check: Check) -> tuple[bytes, bytes, float, str]:
    """What is stored beside a check's line, to find it by."""
    return encode_path(check.id), encode_path(check.store), check.time, check.result


def _decode_check(line: bytes) -> Check:
    try:
        return with_codes(records.decode(line, Check))
    except records.NewerFormatError as error:
        raise newer_format(
            "A result in the audit log", error.found, max(formats.AUDIT_RESULT.readable)
        ) from None


def _words(text: str) -> str:
    return normal_form(visible(text)).casefold()
