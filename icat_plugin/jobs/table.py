"""The job table. A job is a row here; a Celery message only wakes a worker to look at it."""

import json
import sqlite3
import time
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import msgspec

from icat_plugin.base.errors import NotFoundError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.jobs.actions import Action, add_action
from icat_plugin.jobs.database import DamagedTableError, lease_file, reading, writing
from icat_plugin.jobs.kind import SCHEDULE, ArgumentsT, JobKind, JobResult, Queue

State = Literal["queued", "running", "done", "failed", "cancelled"]
STATES: tuple[State, ...] = get_args(State)
UNFINISHED: tuple[State, ...] = ("queued", "running")
# Why a job failed, or why a failure is closed.
CATALOG_DAMAGE, DISMISSED, MENDED = "catalog-damage", "dismissed", "mended"
_LARGEST_INTEGER = 2**63 - 1
CLOCK_SLACK = 60  # A time further ahead than this was written by a wrong clock.
# In a queued job's row, `finished` is when it was put back. If that lies ahead, so did the clock
# that set the job's date, and the job is due.
_IS_MISDATED = f"coalesce(finished, started, created) > :now + {CLOCK_SLACK}"
_IS_DUE = f"state = 'queued' AND (coalesce(not_before, 0) <= :now OR {_IS_MISDATED})"
# Jobs that share a lane never overlap: those of one key, or all of an exclusive kind.
_NEXT_DUE = f"""
    SELECT id FROM jobs
    WHERE {_IS_DUE} AND queue = :queue
        AND lane NOT IN (SELECT lane FROM jobs WHERE state = 'running')
    ORDER BY id LIMIT 1
"""


class JobProgress(msgspec.Struct, frozen=True):
    """How far a running job has come."""

    done: int
    total: int
    unit: str = "bytes"
    note: str = ""


class Job(msgspec.Struct, frozen=True):
    """One row of the job table.

    `began` is when the first of its attempts started, and `retries` how often it was retried by
    hand. `is_abandoned` says that its worker has died, which only `Jobs.probed` finds out.
    """

    id: int
    kind: str
    queue: str
    key: str
    arguments: dict[str, Any]
    state: State
    asked_by: str
    attempts: int
    created: float
    not_before: float | None
    started: float | None
    finished: float | None
    progress: JobProgress | None
    result: dict[str, Any] | None
    error: str
    is_cancelling: bool = False
    lease: str | None = None
    began: float | None = None
    retries: int = 0
    cause: str = ""
    is_abandoned: bool = False

    @property
    def alert_key(self) -> str:
        """The key under which its failure is announced."""
        return f"job {self.kind} {self.key}"

    @property
    def share(self) -> float | None:
        """The part that is done, from 0 to 1, or None if the total is unknown."""
        if not self.progress or self.progress.total <= 0:
            return None
        return min(self.progress.done / self.progress.total, 1.0)

    def seconds_left(self, now: float) -> float | None:
        """An estimate of the time to go, from the pace so far."""
        if self.state != "running" or self.started is None or not self.share:
            return None
        return max(now - self.started, 0) * (1 - self.share) / self.share


class Jobs:
    """A site's jobs. It holds nothing open, and may be used from any thread."""

    def __init__(self, home: Home, clock: Callable[[], float] = time.time) -> None:
        self._home = home
        self._clock = clock

    def get(self, job_id: int) -> Job:
        """The job with this id. Raises `NotFoundError` if there is none."""
        with reading(self._home) as database:
            return _get(database, job_id)

    def recent(
        self,
        states: Sequence[State] = (),
        kind: str | None = None,
        key: str | None = None,
        limit: int = 50,
    ) -> list[Job]:
        """The jobs that match, newest first."""
        conditions = [f"state IN ({', '.join('?' * len(states))})" if states else "1"]
        values: list[object] = [*states]
        for column, wanted in (("kind", kind), ("key", key)):
            if wanted is not None:
                conditions.append(f"{column} = ?")
                values.append(visible(wanted))
        query = f"SELECT * FROM jobs WHERE {' AND '.join(conditions)} ORDER BY id DESC LIMIT ?"
        with reading(self._home) as database:
            rows = database.execute(query, [*values, min(limit, _LARGEST_INTEGER)])
            return [_decode(row) for row in rows]

    def probed(self, job: Job) -> Job:
        """The job, marked as abandoned if the table says that it runs and no worker has it."""
        if job.state != "running" or not self._is_free(job.lease):
            return job
        try:
            # It may have ended in the ordinary way since it was read.
            fresh = self.get(job.id)
        except NotFoundError:
            return job
        is_same = (fresh.state, fresh.started) == (job.state, job.started)
        return msgspec.structs.replace(fresh, is_abandoned=is_same)

    def _is_free(self, lease: str | None) -> bool:
        try:
            with self._home.files.lock(
                lease_file(self._home, lease or ""), wait=False, shared=True
            ):
                return True
        except OSError as error:
            return isinstance(error, FileNotFoundError)

    def has_issued(self, job_id: int) -> bool:
        """Whether there has been a job with this id, though it may be forgotten."""
        with reading(self._home) as database:
            last = database.execute("SELECT seq FROM sqlite_sequence WHERE name = 'jobs'")
            return any(0 < job_id <= number for (number,) in last)

    def counts(self) -> dict[State, int]:
        """How many jobs are in each state."""
        with reading(self._home) as database:
            found = dict(database.execute("SELECT state, count(*) FROM jobs GROUP BY state"))
        return {state: found.get(state, 0) for state in STATES}

    def longest_wait(self) -> float:
        """Seconds since the job that has waited longest became due."""
        query = "SELECT min(coalesce(not_before, created)) FROM jobs WHERE state = 'queued'"
        with reading(self._home) as database:
            (due,) = database.execute(query).fetchone()
        return 0.0 if due is None else max(self._clock() - float(due), 0.0)

    def last_successes(self) -> dict[str, float]:
        """When a job of each kind was last done. A time that lies ahead is no evidence."""
        query = "SELECT kind, time FROM successes WHERE time <= ?"
        with reading(self._home) as database:
            return dict(database.execute(query, (self._clock() + CLOCK_SLACK,)))

    def has_due(self, queue: Queue) -> bool:
        """Whether a job in this queue could start now."""
        with reading(self._home) as database:
            found = database.execute(_NEXT_DUE, {"queue": queue, "now": self._clock()})
            return found.fetchone() is not None

    def leases(self, queue: Queue) -> dict[str, int]:
        """The id of the job that was started under each lease."""
        query = "SELECT lease, id FROM jobs WHERE state = 'running' AND queue = ?"
        with reading(self._home) as database:
            return dict(database.execute(query, (queue,)))

    def cancel(self, job_id: int, who: str = "", check: Callable[[Job], None] | None = None) -> Job:
        """Cancel a job, or dismiss a failure. A running job stops when it next reports progress.

        `check` sees the job within the transaction, and raises to leave it alone.
        """
        with writing(self._home) as database:
            job = _get(database, job_id)
            if check:
                check(job)
            now = self._clock()
            if job.state == "failed":
                _close(database, job, DISMISSED, now)
            elif job.state == "running" and not self._is_free(job.lease):
                _update(database, job_id, is_cancelling=True, error="Being cancelled.")
            elif job.state in UNFINISHED:
                _close(database, job, "", now)
            else:
                raise UsageError(f"Job {job_id} is {job.state} already.", "Nothing was changed.")
            if who:
                what = "Dismissed the failure" if job.state == "failed" else "Cancelled the job"
                add_action(database, Action(now, who, what, job_id))
            return _get(database, job_id)

    def retry(self, job_id: int, who: str = "", check: Callable[[Job], None] | None = None) -> Job:
        """Queue a job again, to start at once. One that had failed begins anew.

        `check` is as for `cancel`.
        """
        with writing(self._home) as database:
            job = _get(database, job_id)
            if check:
                check(job)
            if job.state in ("running", "done"):
                raise UsageError(
                    f"Job {job_id} is {job.state}.",
                    "Only a failed, cancelled or waiting job can be retried.",
                )
            now = self._clock()
            fresh = {"attempts": 0, "is_cancelling": False, "error": "", "cause": ""}
            _update(database, job_id, state="queued", not_before=now, finished=now, **fresh)
            if who:
                # A scheduled job's row must now outlast it, for this person to read.
                asked_by = visible(who) if job.asked_by == SCHEDULE else job.asked_by
                _update(database, job_id, asked_by=asked_by, retries=job.retries + 1)
                add_action(database, Action(now, who, "Tried the job again", job_id))
            return _get(database, job_id)

    def close_catalog_failures(self) -> None:
        """Close the recoveries and other jobs that failed on a catalog that is sound again."""
        query = "SELECT * FROM jobs WHERE state = 'failed' AND (cause = ? OR kind = 'recover')"
        with reading(self._home) as database:
            if not database.execute(query, (CATALOG_DAMAGE,)).fetchone():
                return
        with writing(self._home) as database:
            for row in database.execute(query, (CATALOG_DAMAGE,)).fetchall():
                _close(database, _decode(row), MENDED, self._clock())

    def claim(self, queue: Queue, lease: str) -> Job | None:
        """Start the oldest job that is due. The caller holds the lease."""
        with writing(self._home) as database:
            row = database.execute(_NEXT_DUE, {"queue": queue, "now": self._clock()}).fetchone()
            return None if row is None else self.start(database, row["id"], lease)

    def start(self, database: sqlite3.Connection, job_id: int, lease: str) -> Job:
        """Mark a job as running, within the caller's transaction. The caller holds the lease."""
        database.execute(
            "UPDATE jobs SET state = 'running', lease = :lease, started = :now, finished = NULL,"
            " began = coalesce(began, :now), attempts = attempts + 1, progress = NULL, error = ''"
            " WHERE id = :id",
            {"lease": lease, "now": self._clock(), "id": job_id},
        )
        return _get(database, job_id)

    def save_progress(self, job_id: int, progress: JobProgress) -> bool:
        """Store how far a job has come. Returns whether it is to go on."""
        with writing(self._home) as database:
            _update(database, job_id, progress=json.dumps(msgspec.structs.asdict(progress)))
            return not _is_cancelling(database, job_id)

    def finish(self, job: Job, result: JobResult | None) -> None:
        """Mark a job as done, with its result."""
        encoded = None if result is None else json.dumps(msgspec.to_builtins(result, enc_hook=str))
        with writing(self._home) as database:
            now = self._clock()
            _drop_earlier_failures(database, job)
            database.execute("REPLACE INTO successes VALUES (?, ?)", (job.kind, now))
            if result is None and job.asked_by == SCHEDULE:
                database.execute("DELETE FROM jobs WHERE id = ?", (job.id,))
            else:
                _update(database, job.id, state="done", finished=now, result=encoded, error="")

    def fail(self, job: Job, error: str, cause: str = "") -> None:
        """Mark a job as failed. It replaces earlier failures of the same work."""
        with writing(self._home) as database:
            _drop_earlier_failures(database, job)
            why = {"error": visible(error), "cause": cause}
            _update(database, job.id, state="failed", finished=self._clock(), began=None, **why)

    def put_back(self, job: Job, delay: float, reason: str, *, was_attempt: bool) -> None:
        """Queue a running job again, unless it was cancelled meanwhile."""
        with writing(self._home) as database:
            now = self._clock()
            if _is_cancelling(database, job.id):
                _update(database, job.id, state="cancelled", finished=now, error="")
                return
            attempts = job.attempts if was_attempt else job.attempts - 1
            waiting = {"not_before": now + delay, "attempts": attempts, "error": visible(reason)}
            _update(database, job.id, state="queued", finished=now, **waiting)

    def forget_older_than(self, seconds: float) -> None:
        """Delete old jobs that are done or cancelled. Failed jobs stay."""
        with writing(self._home) as database:
            database.execute(
                "DELETE FROM jobs WHERE state IN ('done', 'cancelled') AND finished < ?",
                (self._clock() - seconds,),
            )


def add_job(
    database: sqlite3.Connection,
    kind: JobKind[ArgumentsT],
    arguments: ArgumentsT | dict[str, Any],
    *,
    asked_by: str,
    now: float,
    key: str | None = None,
    delay: float = 0,
    lane: str | None = None,
) -> Job:
    """Add a job within the caller's transaction, or hasten a queued one that does the same.

    A running job never stands in for a new one: it may be past the point that the asker needs.
    Jobs of one kind that are given the same `lane` run one at a time.
    """
    encoded = encode_arguments(arguments)
    key = encoded if key is None else visible(key)
    not_before = now + delay if delay else None
    twin = database.execute(
        "SELECT id, not_before, asked_by FROM jobs WHERE kind = ? AND key = ? AND state = 'queued'",
        (kind.name, key),
    ).fetchone()
    if twin:
        if twin["not_before"] is not None:
            _update(database, twin["id"], not_before=min(twin["not_before"], now + delay))
        if twin["asked_by"] == SCHEDULE:  # Its row must now outlast it, for the asker to read.
            _update(database, twin["id"], asked_by=visible(asked_by))
        return _get(database, twin["id"])
    lane = kind.name if kind.is_exclusive else f"{kind.name} {visible(lane or key)}"
    added = database.execute(
        "INSERT INTO jobs (kind, queue, key, lane, arguments, asked_by, created, not_before)"
        " VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
        (kind.name, kind.queue, key, lane, encoded, visible(asked_by), now, not_before),
    )
    return _get(database, added.lastrowid or 0)


def encode_arguments(arguments: object) -> str:
    """The stored form of a job's arguments, which is the same whenever they are."""
    return json.dumps(msgspec.to_builtins(arguments), sort_keys=True)


def _get(database: sqlite3.Connection, job_id: int) -> Job:
    query = "SELECT * FROM jobs WHERE id = ?"
    row = 0 < job_id <= _LARGEST_INTEGER and database.execute(query, (job_id,)).fetchone()
    if not row:
        raise NotFoundError(f"There is no job {job_id}.", "`icat jobs` lists them.")
    return _decode(row)


def _decode(row: sqlite3.Row) -> Job:
    fields = dict(row)
    fields["is_cancelling"] = bool(fields["is_cancelling"])
    if fields["state"] == "queued":
        fields["finished"] = None
    try:
        # The standard library's JSON, since it alone carries file names that are not UTF-8.
        for name in ("arguments", "progress", "result"):
            fields[name] = json.loads(fields[name] or "null")
        return msgspec.convert(fields, Job)
    except (ValueError, TypeError) as error:
        raise DamagedTableError(
            f"Job {row['id']} in the job table is damaged: {error}.",
            "Move jobs/jobs.sqlite out of the home, and queue unfinished work again.",
        ) from None


def _update(database: sqlite3.Connection, job_id: int, **columns: object) -> None:
    changes = ", ".join(f"{name} = ?" for name in columns)
    database.execute(f"UPDATE jobs SET {changes} WHERE id = ?", (*columns.values(), job_id))


def _close(database: sqlite3.Connection, job: Job, cause: str, now: float) -> None:
    """End a job with its alerts. Those of a failed registration go by its bags' places."""
    _update(database, job.id, state="cancelled", finished=now, cause=cause)
    keys = [job.alert_key, *map(visible, job.arguments.get("paths", ()) if cause else ())]
    database.executemany("DELETE FROM faults WHERE key = ?", [(key,) for key in keys])


def _drop_earlier_failures(database: sqlite3.Connection, job: Job) -> None:
    """Delete earlier failures of the same work, so that they do not fill the table."""
    database.execute(
        "DELETE FROM jobs WHERE kind = ? AND key = ? AND state = 'failed'",
        (job.kind, job.key),
    )


def _is_cancelling(database: sqlite3.Connection, job_id: int) -> bool:
    query = "SELECT 1 FROM jobs WHERE id = ? AND is_cancelling"
    return database.execute(query, (job_id,)).fetchone() is not None
