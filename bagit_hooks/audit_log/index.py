"""The audit log's index of the catalog's packages and their copies, to search and count."""

import json
import sqlite3
import time
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator
from itertools import chain, islice, starmap
from typing import Any, Self

import msgspec

from bagit_hooks.audit_log import schedule
from bagit_hooks.audit_log.database import Database
from bagit_hooks.audit_log.policy import Policy, recount
from bagit_hooks.audit_log.search import Search
from bagit_hooks.audit_log.words import fold, package_names, package_places
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.package import Copy, Package
from bagit_hooks.packages.records import Mark
from bagit_hooks.packages.verdict import FAULTS
from bagit_hooks.packages.volumes import split_volume
from bagit_hooks.reading.results import decode_path, encode_path
from bagit_hooks.stores.settings import Stores
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.origin import Origin

_BATCH = 500
# A withdrawn package keeps one row, with no place.
_NO_COPY = (Copy(""),)
_HELD = "result != 'withdrawn'"
_COPY_COLUMNS = """id, place, store, files, bytes, recorded, marks, result, checked, {overdue},
    ifnull((SELECT name FROM packages WHERE packages.id = copies.id), id),
    iif(holds = CAST(version AS INTEGER), 0, holds), CAST(version AS INTEGER),
    ifnull((SELECT good FROM packages WHERE packages.id = copies.id), 0)"""
# The filters that are more than one result. Each copy that is held passes just one of the first
# four. A unary plus makes SQLite take the index that is in the order of the lists.
_FILTERS = {
    "intact": "+result = 'ok' AND NOT {overdue}",
    "faulty": f"result IN {FAULTS}",
    "unknown": f"+result NOT IN {(*FAULTS, 'ok', 'withdrawn')} "
    "AND NOT (+result = 'never' AND {overdue})",
    "late": "+result IN ('ok', 'never') AND {overdue}",
    "ok": "+result = 'ok'",
    "never": "+result = 'never'",
    "overdue": "{overdue}",
    "marked": "rowid IN (SELECT rowid FROM copies WHERE marks != '[]')",
}
_WORST_FIRST = """CASE result WHEN 'damaged' THEN 0 WHEN 'missing' THEN 1 WHEN 'review' THEN 2
    WHEN 'unchecked' THEN 3 WHEN 'withdrawn' THEN 5 ELSE 4 END, id, place"""
# A result belongs to the version that it was checked against.
_INDEX = """
INSERT INTO copies (id, place, store, searched_root, words, version, files, bytes, registered,
    recorded, marks, result, volume, holds, shares_with)
VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
ON CONFLICT (id, place) DO UPDATE SET store = excluded.store, words = excluded.words,
    searched_root = excluded.searched_root, marks = excluded.marks, recorded = excluded.recorded,
    holds = iif(checked, holds, excluded.holds),
    shares_with = iif(checked, shares_with, excluded.shares_with)
WHERE NOT checked OR (store, words, searched_root, marks, recorded) IS NOT
    (excluded.store, excluded.words, excluded.searched_root, excluded.marks, excluded.recorded)"""
_INDEX_PACKAGE = """
INSERT INTO packages (id, name, names, places, archives, content, files, bytes, day)
VALUES (?, ?, ?, ?, ?, ?, ?, ?, date(?, 'unixepoch'))
ON CONFLICT (id) DO UPDATE SET name = excluded.name, names = excluded.names,
    places = excluded.places, archives = excluded.archives, content = excluded.content,
    files = excluded.files, bytes = excluded.bytes, day = excluded.day
WHERE (name, names, places, archives, content, files, bytes, day) IS NOT (excluded.name,
    excluded.names, excluded.places, excluded.archives, excluded.content, excluded.files,
    excluded.bytes, excluded.day)"""
# After a rehash or a loss, the files are to be listed again.
_INDEX_VERSION = """
INSERT INTO versions (id, number, files, bytes, algorithms, list_digest) VALUES (?, ?, ?, ?, ?, ?)
ON CONFLICT (id, number) DO UPDATE SET files = excluded.files, bytes = excluded.bytes,
    algorithms = excluded.algorithms, list_digest = excluded.list_digest, listed = ''
WHERE (files, bytes, algorithms, list_digest) !=
    (excluded.files, excluded.bytes, excluded.algorithms, excluded.list_digest)
    OR listed NOT IN ('', ?)"""
_TABLES = ("copies", "packages", "versions", "files", "former_stores")


class CopyRow(msgspec.Struct, frozen=True):
    """One copy as the index has it, with its latest result.

    `result` is a verdict's, "never" or "withdrawn". `checked` is None for never.
    `earlier_version` is the version last read there, if that is not the current one. `good_copies`
    is how many the package has.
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
    name: str = ""
    earlier_version: int = 0
    version: int = 0
    good_copies: int = 0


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

    Files and bytes count each package once. `due` leaves out the stores that are closed or offline.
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


class PackageIndex:
    """Each copy with its latest result. See `Database` for `is_optional`."""

    def __init__(
        self, home: Home, *, is_optional: bool = False, clock: Callable[[], float] = time.time
    ) -> None:
        self._stores = Stores(home)
        self._clock = clock
        self._database = Database(home, is_optional)
        self._all = self._database.all
        self.warnings = self._database.warnings
        self.policy = Policy(self._database, self._stores, clock)

    def search(self, origin: Origin, among: Container[str] | None = None) -> Search:
        """The means to search this catalog, or the packages with some ids.

        `list_all_files` first makes its answers whole.
        """
        return Search(self._database, Holdings(origin), among)

    def list_all_files(self, origin: Origin, before: Callable[[int], object] = int) -> None:
        """Add the files that the index lacks, as after an upgrade.

        If there are any, `before` is first told in how many packages.
        """
        self.ensure_indexed(origin)
        search = self.search(origin)
        if ids := search.unlisted():
            before(len(ids))
            search.list_files(filter(None, map(Holdings(origin).find, ids)))

    def index(self, packages: Iterable[Package]) -> None:
        """Bring these packages' rows up to date. A new version loses the old result."""
        remaining = iter(packages)
        # Of two states of one package, the later counts.
        while batch := list({one.id: one for one in islice(remaining, _BATCH)}.values()):
            self._database.run(lambda database: self._index(database, batch))

    def index_if_absent(self, package: Package) -> None:
        """Index the package unless it has a row already."""
        if not self._all("SELECT 1 FROM copies WHERE id = ?", [encode_path(package.id)]):
            self.index([package])

    def reindex(self, origin: Origin, packages: Iterable[Package] | None = None) -> None:
        """Match the catalog, whose `packages` the caller may be walking anyway."""
        stale = set(self._all("SELECT id FROM copies UNION SELECT id FROM packages"))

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
            self._database.run(
                lambda db: [db.executemany(f"DELETE FROM {t} WHERE id = ?", gone) for t in _TABLES]
            )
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

    def searched_roots(self) -> list[str]:
        """The folders in which `register` has searched and found a package."""
        query = "SELECT DISTINCT searched_root FROM copies WHERE searched_root IS NOT NULL"
        return self._all(query, make=decode_path)

    def store_names(self) -> list[str]:
        """The names of the stores that hold a copy, sorted."""
        query = f"SELECT DISTINCT store FROM copies WHERE {_HELD} ORDER BY 1"
        return self._all(query, make=decode_path)

    def former_stores(self, package_id: str | None = None) -> list[str]:
        """The names of the stores that this package, or any, has had a copy in and left."""
        which = [] if package_id is None else [encode_path(package_id)]
        query = f"SELECT DISTINCT store FROM former_stores {'WHERE id = ?' * len(which)} ORDER BY 1"
        return self._all(query, which, decode_path)

    def name_of(self, package_id: str) -> str:
        """A package's name, or its id if the index lacks it."""
        query = "SELECT name FROM packages WHERE id = ?"
        return next(iter(self._all(query, [encode_path(package_id)], decode_path)), package_id)

    def called(self, package_id: str) -> str:
        """A package for a sentence: its id, after its name if that says more."""
        name = self.name_of(package_id)
        return (
            package_id if visible(package_id).endswith(visible(name)) else f"{name} ({package_id})"
        )

    def copies(
        self,
        search: str = "",
        result: str | None = None,
        store: str | None = None,
        offset: int = 0,
        limit: int = 50,
    ) -> Page:
        """One page of the copies that match.

        Every word of `search` must be in the id, name, identifiers or place. Those that match by
        name come first, and then the worst. See CopyRow for `result`, which may also be "short" or
        one of `_FILTERS`.
        """
        words = fold(search).split()
        where, values = self._filter(result, store, words)
        [(total,)] = self._all(f"SELECT count(*) FROM copies WHERE {where}", values)
        # The names end at the first tab.
        order = "".join(
            ["max(", *["instr(words, ?), "] * len(words), "0) > instr(words, char(9)),"]
        )
        order = f"{order if words else ''} {_WORST_FIRST}"
        page = f"SELECT rowid FROM copies WHERE {where} ORDER BY {order} LIMIT ? OFFSET ?"
        values += [*words, limit, min(offset, total), *words]
        return Page(total, self._copies(f"rowid IN ({page})", values, order))

    def ids_with(self, result: str | None = None, store: str | None = None) -> set[str]:
        """The packages with a copy that matches. `result` is as for `copies`."""
        where, values = self._filter(result, store, [])
        query = f"SELECT id FROM copies WHERE {where}"
        return self._database.run(lambda db: {decode_path(i) for [i] in db.execute(query, values)})

    def copies_of(self, package_id: str) -> list[CopyRow]:
        """The package's copies, worst first."""
        return self._copies("id = ?", [encode_path(package_id)])

    def coverage(self) -> Coverage:
        """Count what is held, by store and by result."""
        stores: dict[str, StoreCoverage] = {}
        results: Counter[str] = Counter()
        now = self._clock()
        closed = {s.name for s in self._stores.configured if s.offline or s.seconds_until_open(now)}
        all_due, last, (is_due, is_overdue) = 0, 0.0, self._rules
        for name, result, copies, size, overdue, due, checked in self._all(
            f"""SELECT store, result, count(*), total(bytes), count(*) FILTER (WHERE {is_overdue}),
            count(*) FILTER (WHERE {is_due}), max(checked) FILTER (WHERE checked <= ?)
            FROM copies WHERE {_HELD} GROUP BY result, store""",
            [now],
        ):
            store = stores.setdefault(decode_path(name), StoreCoverage(decode_path(name)))
            store.copies += copies
            store.bytes += int(size)
            store.overdue += overdue
            store.results[result] = copies
            store.overdue_results[result] = overdue
            results[result] += copies
            all_due += 0 if store.name in closed else due
            last = max(last, checked or 0)
        [(packages, files, size)] = self._all(
            "SELECT count(*), total(files), total(bytes) FROM packages WHERE content IS NOT NULL"
        )
        by_name = sorted(stores.values(), key=lambda store: encode_path(store.name))
        overdue = sum(store.overdue for store in stores.values())
        totals = (packages, results.total(), int(files), int(size))
        return Coverage(*totals, dict(results), overdue, all_due, last or None, by_name)

    def growth(self) -> list[tuple[str, int, int]]:
        """For each UTC day, the packages registered on it that are still held, and their bytes."""
        return self._all(
            """SELECT day, count(*), CAST(total(bytes) AS INTEGER)
            FROM packages INDEXED BY packages_by_day WHERE content IS NOT NULL GROUP BY day"""
        )

    def close(self) -> None:
        """Release the database file."""
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _filter(
        self, result: str | None, store: str | None, words: list[str]
    ) -> tuple[str, list[object]]:
        tests, values = ["instr(words, ?)"] * len(words), list[object](words)
        if result in _FILTERS:
            tests.append(_FILTERS[result].format(overdue=self._overdue))
        elif result == "short":
            tests.append("id IN (SELECT id FROM packages WHERE good < ? AND content IS NOT NULL)")
            values.append(self.policy.minimum)
        elif result:
            tests.append("result = ?")
            values.append(visible(result))
        if store is not None:
            left = "id IN (SELECT id FROM former_stores WHERE store = ?)"
            tests.append(left if result == "withdrawn" else "store = ?")
            values.append(encode_path(store))
        return " AND ".join(tests) or "1", values

    def _copies(self, where: str, values: list[object], order: str = _WORST_FIRST) -> list[CopyRow]:
        columns = _COPY_COLUMNS.format(overdue=self._overdue)
        query = f"SELECT {columns} FROM copies WHERE {where} ORDER BY {order}"
        return self._all(query, values, self._copy_row)

    def _copy_row(self, *row: Any) -> CopyRow:
        package_id, place, store, files, size, recorded, marks, result, checked, overdue = row[:10]
        names = (decode_path(package_id), decode_path(place), decode_path(store))
        marks = msgspec.convert(json.loads(marks), list[Mark])
        checked = checked if 0 < checked <= self._clock() else None
        earlier, version, good = map(int, row[11:])
        return CopyRow(
            *names,
            files=files,
            bytes=size,
            recorded=recorded,
            marks=marks,
            result=result,
            checked=checked,
            is_overdue=bool(overdue),
            name=decode_path(row[10]),
            earlier_version=earlier,
            version=version,
            good_copies=good,
        )

    def _index(self, database: sqlite3.Connection, packages: list[Package]) -> None:
        named = [(package, package_names(package)) for package in packages]
        ids = [encode_path(package.id) for package in packages]
        copies = [self._row(p, copy, names) for p, names in named for copy in p.copies or _NO_COPY]
        among = f"id IN ({', '.join('?' * len(ids))})"
        stale = set(database.execute(f"SELECT id, place, version FROM copies WHERE {among}", ids))
        stale -= {(row[0], row[1], row[5]) for row in copies}
        database.executemany("DELETE FROM copies WHERE (id, place, version) = (?, ?, ?)", stale)
        database.executemany(_INDEX, copies)
        database.executemany(_INDEX_PACKAGE, starmap(_package_row, named))
        database.executemany(_INDEX_VERSION, chain.from_iterable(map(_version_rows, packages)))
        recount(database, ids)
        database.execute(f"DELETE FROM former_stores WHERE {among}", ids)
        former = chain.from_iterable(map(self._former_stores, packages))
        database.executemany("INSERT OR IGNORE INTO former_stores VALUES (?, ?)", former)

    def _former_stores(self, package: Package) -> Iterator[tuple[bytes, bytes]]:
        for event in package.events:
            if event.place and not package.copy_at(event.place):
                store = self._stores.of(event.place, event.root)
                yield encode_path(package.id), encode_path(store.name)

    def _row(self, package: Package, copy: Copy, names: str) -> tuple[object, ...]:
        version = package.version
        last = next(e for e in reversed(package.events) if e.place == copy.place or not copy.place)
        return (
            encode_path(package.id),
            encode_path(copy.place),
            encode_path(copy.place and self._stores.of(copy.place, copy.root).name),
            encode_path(copy.root) if copy.searched else None,
            f"{names}\t{fold(copy.place)}",
            f"{version.number}:{visible(version.list_digest)}",
            version.files,
            version.bytes,
            package.events[0].time,
            last.time,
            json.dumps(msgspec.to_builtins(package.marks)) if package.marks else "[]",
            "never" if copy.place else "withdrawn",
            split_volume(copy.place)[0],
            copy.holds,
            encode_path(copy.shares_with),
        )

    @property
    def _rules(self) -> tuple[str, str]:
        intervals = {
            one.name: self._stores.interval_of(one.name) for one in self._stores.configured
        }
        return schedule.rules_in_sql(intervals, self._stores.default_interval, self._clock())

    @property
    def _overdue(self) -> str:
        return f"({_HELD} AND {self._rules[1]})"


def _package_row(package: Package, names: str) -> tuple[object, ...]:
    content = None if package.is_withdrawn else visible(package.version.list_digest)
    archives = fold(" ".join(package.archive_digests))
    name = encode_path(visible(package.name))
    totals = package.version.files, package.version.bytes, package.events[0].time
    return encode_path(package.id), name, names, package_places(package), archives, content, *totals


def _version_rows(package: Package) -> Iterator[tuple[object, ...]]:
    for one in package.versions.values():
        content = (one.files, one.bytes, " ".join(one.listed_algorithms), visible(one.list_digest))
        yield encode_path(package.id), one.number, *content, " ".join(one.algorithms)
