"""The audit log: the result of every check. `index` has its index of packages.

It needs no catalog, so the web pages open when that is gone. Use one AuditLog in each thread.
"""

import sqlite3
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from bagit_hooks.audit_log import schedule
from bagit_hooks.audit_log.index import PackageIndex
from bagit_hooks.audit_log.migration import with_codes
from bagit_hooks.audit_log.results import Check
from bagit_hooks.packages import records
from bagit_hooks.packages.verdict import FAULTS
from bagit_hooks.reading.results import decode_path, encode_path
from icat_plugin.base import formats
from icat_plugin.base.errors import newer_format

T = TypeVar("T")
_BATCH = 500
# That a copy cannot be checked now does not undo the damage that was last shown.
_SAVE = f"""
UPDATE copies SET attempted = :time, checked = iif(:result = 'unchecked', checked, :time),
    result = iif(:result = 'unchecked' AND result IN {FAULTS}, result, :result),
    latest = iif(:result = 'unchecked' AND result IN {FAULTS}, latest, :number)
WHERE id = :id AND place = :place AND CAST(version AS INTEGER) = :version"""


class AuditLog(PackageIndex):
    """The stored audit results, beside the index of the packages that they are about."""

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

    def latest(self, package_id: str) -> list[Check]:
        """The check that stands for each of the package's copies."""
        return self._latest("copies.id = ?", [encode_path(package_id)])

    def faults(self) -> list[Check]:
        """The latest check of every copy that is not known to be intact."""
        return self._latest("copies.result != 'ok'", [])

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

    def _paged(self, columns: str, tests: dict[str, Any], make: Callable[..., T]) -> Iterator[T]:
        where = " AND ".join(["number > ?", *tests])
        query = f"SELECT number, {columns} FROM checks WHERE {where} ORDER BY 1 LIMIT {_BATCH}"
        last = -(2**63)
        while page := self._all(query, [last, *tests.values()], lambda n, *row: (n, make(*row))):
            yield from (made for _, made in page)
            last = page[-1][0]

    def _latest(self, where: str, values: list[object]) -> list[Check]:
        query = f"SELECT line FROM copies JOIN checks ON number = latest WHERE {where}"
        return self._all(f"{query} ORDER BY copies.id, place", values, _decode_check)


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
