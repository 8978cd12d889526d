"""Add a job, with no Celery. Workers sweep the table, so waking one only makes it start sooner.

The kinds that a hook may ask for are declared here. The others lie beside their work, in `tasks`.
"""

import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from icat_plugin.base.errors import InconclusiveError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.jobs.database import writing
from icat_plugin.jobs.kind import Arguments, ArgumentsT, JobKind, Queue
from icat_plugin.jobs.table import Job, add_job


class RegisterArguments(Arguments, frozen=True):
    """The bags or folders to register.

    `are_arrivals` says that a watched store found them, and `is_posted` that a web hook did.
    """

    paths: tuple[str, ...]
    id: str | None = None
    are_arrivals: bool = False
    is_posted: bool = False
    are_folders: bool = False


class AuditArguments(Arguments, frozen=True):
    """The packages to audit: those named, or all, or else those that are due."""

    ids: tuple[str, ...] = ()
    all: bool = False


REGISTER = JobKind("register", Queue.INGEST, RegisterArguments)
REGISTER_IN_BULK = JobKind("enrol", Queue.BULK, RegisterArguments, is_exclusive=True)
AUDIT = JobKind("audit", Queue.BULK, AuditArguments)


class TooManyJobsError(InconclusiveError):
    """A web hook has queued as many jobs as it may."""


def queue_job(
    home: Home,
    kind: JobKind[ArgumentsT],
    arguments: ArgumentsT | dict[str, Any],
    *,
    asked_by: str,
    key: str | None = None,
    delay: float = 0,
) -> Job:
    """Save a job, unless one of the same kind and key (by default, the arguments) is queued."""
    with writing(home) as database:
        now = time.time()
        return add_job(database, kind, arguments, asked_by=asked_by, now=now, key=key, delay=delay)


def queue_bounded(
    home: Home, kind: JobKind[ArgumentsT], arguments: ArgumentsT, *, asked_by: str, most: int
) -> Job:
    """Save a job for a sender who is not trusted with the table's room.

    Raises `TooManyJobsError` if it would have more than `most` of this kind that are unfinished or
    have failed. Of its other jobs, only that many are remembered.
    """
    theirs, sender = "FROM jobs WHERE kind = ? AND asked_by = ? AND state", (kind.name, asked_by)
    with writing(home) as database:
        (newest,) = database.execute("SELECT coalesce(max(id), 0) FROM jobs").fetchone()
        job = add_job(database, kind, arguments, asked_by=asked_by, now=time.time())
        query = f"SELECT count(*) {theirs} IN ('queued', 'running', 'failed')"
        if job.id > newest and database.execute(query, sender).fetchone()[0] > most:
            raise TooManyJobsError(
                f"This hook has {counted(most, 'job')} waiting or failed, and may have no more.",
                "Try again later. `icat jobs` lists them, and hook.max_jobs sets the limit.",
            )
        old = f"SELECT id {theirs} IN ('done', 'cancelled') ORDER BY id DESC LIMIT -1 OFFSET ?"
        database.execute(f"DELETE FROM jobs WHERE id IN ({old})", (*sender, most))
        return job


def queue_places(
    home: Home,
    places: Sequence[str],
    package_id: str | None,
    asked_by: str,
    as_folders: bool = False,
) -> list[Job]:
    """Save a job to register each absolute path."""
    if package_id is not None and len(places) > 1:
        raise UsageError("An id names one bag, but several paths were given.", "Give one path.")
    jobs = []
    with writing(home) as database:
        for place in places:
            kind = registration_kind(place) if package_id is None else REGISTER
            arguments = RegisterArguments((place,), package_id, are_folders=as_folders)
            jobs.append(add_job(database, kind, arguments, asked_by=asked_by, now=time.time()))
    return jobs


def registration_kind(place: str) -> JobKind[RegisterArguments]:
    """The kind of job for a place. A folder of bags goes in bulk, and so holds up no new bag."""
    is_folder = os.path.isdir(place) and not os.path.lexists(Path(place, "bagit.txt"))
    return REGISTER_IN_BULK if is_folder else REGISTER
