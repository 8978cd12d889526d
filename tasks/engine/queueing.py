"""Ask for work: record the job first, then wake a worker."""

import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from bagit_hooks.stores.backends import existing_place
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from icat_plugin.jobs.database import writing
from icat_plugin.jobs.table import Job, Jobs, add_job
from tasks.broker.connection import wake
from tasks.kinds import kind_named
from tasks.settings import schedule_settings


def enqueue(
    home: Home,
    kind: str,
    arguments: dict[str, Any] | None = None,
    *,
    asked_by: str,
    key: str | None = None,
    delay: float = 0,
) -> Job:
    """Record a job, unless one of the same kind and key (by default, the arguments) is queued."""
    declared = kind_named(kind)
    with writing(home) as database:
        now = time.time()
        job = add_job(
            database, declared, arguments or {}, asked_by=asked_by, now=now, key=key, delay=delay
        )
    if not delay:
        wake(home, [job])
    return job


def retry(home: Home, job_id: int) -> Job:
    job = Jobs(home).retry(job_id)
    wake(home, [job])
    return job


def request_seal(home: Home) -> Job:
    """Seal shortly. Whatever else arrives until then shares the seal."""
    return enqueue(home, "seal", asked_by="ingest", delay=schedule_settings(home).seal_delay)


def queue_registration(
    home: Home, paths: Iterable[str | os.PathLike[str]], package_id: str | None, asked_by: str
) -> list[Job]:
    """One job for each path. A folder of bags is enrolled in bulk, so it holds up no new bag."""
    places = [Path(existing_place(path)) for path in paths]
    if package_id is not None and len(places) > 1:
        raise UsageError("An id names one bag, but several paths were given.", "Give one path.")
    jobs = []
    with writing(home) as database:
        for place in places:
            is_one_bag = package_id is not None or not _is_folder_of_bags(place)
            kind = kind_named("register" if is_one_bag else "enrol")
            arguments = {"paths": [str(place)]} | ({} if package_id is None else {"id": package_id})
            jobs.append(add_job(database, kind, arguments, asked_by=asked_by, now=time.time()))
    wake(home, jobs)
    return jobs


def _is_folder_of_bags(place: Path) -> bool:
    return os.path.isdir(place) and not os.path.lexists(place / "bagit.txt")
