"""Add a job, with no Celery. Workers sweep the table, so waking one only makes it start sooner.

The kinds that a hook may ask for are declared here. The others lie beside their work, in `tasks`.
"""

import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from icat_plugin.jobs.database import writing
from icat_plugin.jobs.kind import Arguments, ArgumentsT, JobKind, Queue
from icat_plugin.jobs.table import Job, add_job


class RegisterArguments(Arguments, frozen=True):
    """The bags or folders to register. `are_arrivals` says that a watched store found them."""

    paths: tuple[str, ...]
    id: str | None = None
    are_arrivals: bool = False


class AuditArguments(Arguments, frozen=True):
    """The packages to audit: those named, or all, or else those that are due."""

    ids: tuple[str, ...] = ()
    all: bool = False


REGISTER = JobKind("register", Queue.INGEST, RegisterArguments)
REGISTER_IN_BULK = JobKind("enrol", Queue.BULK, RegisterArguments, is_exclusive=True)
AUDIT = JobKind("audit", Queue.BULK, AuditArguments)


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


def queue_places(
    home: Home, places: Sequence[str], package_id: str | None, asked_by: str
) -> list[Job]:
    """Save a job to register each absolute path.

    A folder of bags is registered in bulk, so that it holds up no new bag.
    """
    if package_id is not None and len(places) > 1:
        raise UsageError("An id names one bag, but several paths were given.", "Give one path.")
    jobs = []
    with writing(home) as database:
        for place in map(Path, places):
            is_one_bag = package_id is not None or not _is_folder_of_bags(place)
            kind = REGISTER if is_one_bag else REGISTER_IN_BULK
            arguments = RegisterArguments((str(place),), package_id)
            jobs.append(add_job(database, kind, arguments, asked_by=asked_by, now=time.time()))
    return jobs


def _is_folder_of_bags(place: Path) -> bool:
    return os.path.isdir(place) and not os.path.lexists(place / "bagit.txt")
