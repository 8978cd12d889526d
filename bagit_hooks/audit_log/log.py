"""The audit log: the result of every check. `index` has its index of packages.

It needs no catalog, so the web pages open when that is gone. Use one AuditLog in each thread.
"""

import math
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

from bagit_hooks.audit_log import schedule
from bagit_hooks.audit_log.index import PackageIndex
from bagit_hooks.audit_log.migration import with_codes
from bagit_hooks.audit_log.policy import recount
from bagit_hooks.audit_log.results import Check
from bagit_hooks.causes import AWAY, READER_LOST
from bagit_hooks.packages import records
from bagit_hooks.packages.verdict import FAULTS
from bagit_hooks.reading.results import decode_path, encode_path
from icat_plugin.base import formats
from icat_plugin.base.errors import newer_format
from icat_plugin.base.times import DAY

T = TypeVar("T")
_BATCH = 500
_LAST_TIME = 253_402_214_400  # SQLite can give no later date.
# That a copy cannot be checked now does not undo the damage that was last shown.
_SAVE = f"""
UPDATE copies SET attempted = ?1, checked = iif(?2 = 'unchecked', checked, ?1),
    result = iif(?2 = 'unchecked' AND result IN {FAULTS}, result, ?2),
    latest = iif(?2 = 'unchecked' AND result IN {FAULTS}, latest, ?3),
    holds = iif(?2 = 'unchecked', holds, ?7), shares_with = iif(?2 = 'unchecked', shares_with, ?8)
WHERE id = ?4 AND place = ?5 AND CAST(version AS INTEGER) = ?6"""
_ADD = "INSERT INTO checks VALUES (NULL, ?, ?, ?, ?, ?, ?)"
_ATTEMPT = """INSERT INTO attempts VALUES (?, ?, ?, 1)
ON CONFLICT (id, place) DO UPDATE SET started = excluded.started, times = times + 1"""
_END_ATTEMPT = "DELETE FROM attempts WHERE id = ? AND place = ?"
# A copy that its reader did not get through has been named, and stays at the back.
_SUSPECT = "UPDATE attempts SET times = 1 WHERE id = ? AND place = ?"


class LaneHolder(NamedTuple):
    """Who ran an audit in a lane, in which process, and when it last showed life.

    `pid` is zero once the run has left the lane.
    """

    lane: str
    who: str
    pid: int
    alive: float


class AuditLog(PackageIndex):
    """The stored audit results, beside the index of the packages that they are about."""

    def save(self, run: str, check: Check, line: bytes) -> None:
        """Store a check as the line that its run digested, and update its copy's result."""
        self.save_all(run, [(check, line)])

    def save_all(self, run: str, checks: Sequence[tuple[Check, bytes]]) -> None:
        """Store several checks and their lines, in one transaction. That ends their attempts."""

        def save(database: sqlite3.Connection) -> None:
            for check, line in checks:
                package_id, *_, time, result = columns = columns_of(check)
                copy = package_id, encode_path(check.place)
                number = database.execute(_ADD, (run, *columns, line)).lastrowid
                held = check.holds_version or 0, encode_path(check.verdict.shares_with)
                # That a tape is on its shelf says nothing about the copies on it.
                if not (check.verdict.has_cause(AWAY) and self._stores.is_offline(check.place)):
                    database.execute(_SAVE, (time, result, number, *copy, check.version, *held))
                is_suspect = check.verdict.has_cause(READER_LOST)
                database.execute(_SUSPECT if is_suspect else _END_ATTEMPT, copy)
            recount(database, {encode_path(check.id) for check, _ in checks})

        self._database.run(save)

    def note_attempts(self, copies: Iterable[tuple[str, str]]) -> None:
        """Record that checks of these ids and places start now. Saving a check ends its attempt."""
        now = self._clock()
        rows = [(*map(encode_path, copy), now) for copy in copies]
        self._database.run(lambda database: database.executemany(_ATTEMPT, rows))

    def forget_attempts(self, copies: Iterable[tuple[str, str]]) -> None:
        """End attempts whose copies are not to blame for having no result."""
        rows = [tuple(map(encode_path, copy)) for copy in copies]
        self._database.run(lambda database: database.executemany(_END_ATTEMPT, rows))

    def note_holders(self, holders: Iterable[LaneHolder]) -> None:
        """Record who is at work in these lanes."""
        rows = [(encode_path(lane), encode_path(who), *rest) for lane, who, *rest in holders]
        self._database.run(lambda db: db.executemany("REPLACE INTO lanes VALUES (?,?,?,?)", rows))

    def holders(self) -> list[LaneHolder]:
        """Who was last at work in each lane."""
        return self._all(
            "SELECT name, who, pid, alive FROM lanes",
            make=lambda lane, who, pid, alive: LaneHolder(
                decode_path(lane), decode_path(who), int(pid), float(alive)
            ),
        )

    def latest_of_suspects(self) -> list[Check]:
        """The last check of each copy that has an attempt on record which did not end well."""
        query = """SELECT (SELECT line FROM checks WHERE checks.id = copies.id AND time = attempted)
            AS line FROM attempts CROSS JOIN copies USING (id, place) WHERE line IS NOT NULL"""
        return self._all(query, make=_decode_check)

    def times_of_recorded(self, before: float, now: float) -> list[tuple[str, str, schedule.Times]]:
        """The store, place and times of each copy, except those recorded from `before` to `now`."""
        return self._all(
            """SELECT store, place, checked, attempted FROM copies
            WHERE result != 'withdrawn' AND recorded NOT BETWEEN ? AND ?""",
            [before, now],
            lambda store, place, *times: (
                decode_path(store),
                decode_path(place),
                schedule.Times(float(times[0]), float(times[1])),
            ),
        )

    def newest_check(self) -> tuple[object, ...]:
        """Something that differs once a check is saved, or another audit log is put here."""
        return tuple(self._all("SELECT number, time FROM checks ORDER BY number DESC LIMIT 1"))

    def has_saved(self, check: Check) -> bool:
        """Whether a check of that package at that very time is stored."""
        query = "SELECT 1 FROM checks WHERE id = ? AND time = ?"
        return bool(self._all(query, [encode_path(check.id), check.time]))

    def times(self) -> dict[tuple[str, str], schedule.Times]:
        """When each copy that was ever attempted was last checked, by id and place."""
        return dict(
            self._all(
                """SELECT id, place, checked, attempted, coalesce(times, 0), coalesce(started, 0)
                FROM copies LEFT JOIN attempts USING (id, place) WHERE attempted OR times""",
                make=lambda package_id, place, checked, attempted, times, started: (
                    (decode_path(package_id), decode_path(place)),
                    schedule.Times(float(checked), float(attempted), int(times), float(started)),
                ),
            )
        )

    def passed_between(self, since: float, until: float) -> set[tuple[str, str]]:
        """The id and place of each copy whose latest check passed, and was made in that time."""
        query = "SELECT id, place FROM copies WHERE result = 'ok' AND checked BETWEEN ? AND ?"
        return set(self._all(query, [since, until], lambda a, b: (decode_path(a), decode_path(b))))

    def latest(self, package_id: str) -> list[Check]:
        """The check that stands for each of the package's copies."""
        return self._latest("copies.id = ?", [encode_path(package_id)])

    def last_verdict(self, package_id: str, place: str = "") -> Check | None:
        """The newest check that read this copy, or any copy, whichever version it was held to."""
        query = """SELECT line FROM checks WHERE id = ? AND result != 'unchecked'
            ORDER BY number DESC"""

        def find(database: sqlite3.Connection) -> Check | None:
            checks = (_decode_check(line) for [line] in database.execute(query, [wanted]))
            return next((check for check in checks if place in ("", check.place)), None)

        wanted = encode_path(package_id)
        return self._database.run(find)

    def faults(self) -> list[Check]:
        """The latest check of every copy that is not known to be intact."""
        return self._latest("copies.result != 'ok'", [])

    def oldest_result_time(self) -> float:
        """Since when the copy that has waited longest has had no audit. Infinite with no copy."""
        query = "SELECT min(max(checked, recorded)) FROM copies WHERE result != 'withdrawn'"
        [time] = self._all(query, make=lambda time: math.inf if time is None else float(time))
        return float(time)

    def count_not_checked_since(self, time: float) -> int:
        """How many copies were neither audited nor recorded since that time."""
        query = (
            "SELECT count(*) FROM copies WHERE result != 'withdrawn' AND max(checked, recorded) < ?"
        )
        return int(self._all(query, [time])[0][0])

    def withdraw_passes_before(self, time: float) -> None:
        """Make each copy that last passed before that time one that is not yet audited."""
        where = "WHERE result = 'ok' AND checked < ?"
        if self._all(f"SELECT 1 FROM copies {where} LIMIT 1", [time]):
            reset = "result = 'never', checked = 0, attempted = 0, latest = NULL"
            self._all(f"UPDATE copies SET {reset} {where}", [time])

    def restore_hidden_faults(self) -> None:
        """Put back the result of each copy that shows as intact, though its last check failed.

        The sealed digests cover the checks, but not the result that the index shows.
        """
        ids = self._all(f"SELECT DISTINCT id FROM checks WHERE result IN {FAULTS}")
        query = """SELECT number, line FROM checks WHERE id = ? AND result != 'unchecked'
            ORDER BY number"""
        # Not if an audit has saved a newer check meanwhile.
        restore = """UPDATE copies SET result = ?, latest = ? WHERE id = ? AND place = ?
            AND CAST(version AS INTEGER) = ? AND result = 'ok'
            AND NOT EXISTS (SELECT 1 FROM checks WHERE id = copies.id AND number > ?
                AND result != 'unchecked')"""
        for (package_id,) in ids:
            rows = self._all(
                query, [package_id], lambda number, line: (number, _decode_check(line))
            )
            for number, check in {one.place: (number, one) for number, one in rows}.values():
                if check.result in FAULTS:
                    copy = [package_id, encode_path(check.place), check.version]
                    self._all(restore, [check.result, number, *copy, rows[-1][0]])
                    self._database.run(partial(recount, package_ids=[package_id]))

    def size_of_run(self, run: str) -> int:
        """How many checks are stored for a run."""
        return int(self._all("SELECT count(*) FROM checks WHERE run = ?", [run])[0][0])

    def checks_by_day(self, since: float = 0) -> list[tuple[str, str, int]]:
        """For each UTC day and result, the number of checks."""
        # A day at a time, so that the index gives each day's checks and nothing large is sorted.
        days: list[tuple[str, str, int]] = []
        first = "SELECT min(time) FROM checks WHERE time >= ? AND time < ?"
        query = """SELECT date(min(time), 'unixepoch'), result, count(*) FROM checks
            WHERE time >= ? AND time < ? GROUP BY result"""
        while (time := self._all(first, [since, _LAST_TIME])[0][0]) is not None:
            since = (time // DAY + 1) * DAY
            days += self._all(query, [time, since])
        return days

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
