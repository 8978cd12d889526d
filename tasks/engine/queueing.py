"""Ask for work: save the job first, then wake a worker."""

import os
from collections.abc import Callable, Iterable
from typing import Any

from bagit_hooks.stores.backends import existing_place
from icat_plugin.base.home import Home
from icat_plugin.jobs.adding import queue_job, queue_places
from icat_plugin.jobs.table import Job, Jobs
from tasks.broker.connection import wake
from tasks.kinds import handler_of


def enqueue(
    home: Home,
    kind: str,
    arguments: dict[str, Any] | None = None,
    *,
    asked_by: str,
    key: str | None = None,
    delay: float = 0,
) -> Job:
    """Queue a job by the name of its kind, as `queue_job` does, and wake a worker."""
    declared = handler_of(kind).kind
    job = queue_job(home, declared, arguments or {}, asked_by=asked_by, key=key, delay=delay)
    if not delay:
        wake(home, [job])
    return job


def retry(
    home: Home, job_id: int, who: str = "", check: Callable[[Job], None] | None = None
) -> Job:
    """Queue a job again, and wake a worker."""
    job = Jobs(home).retry(job_id, who, check)
    wake(home, [job])
    return job


def queue_registration(
    home: Home,
    paths: Iterable[str | os.PathLike[str]],
    package_id: str | None,
    asked_by: str,
    as_folders: bool = False,
) -> list[Job]:
    """Queue a job to register each path, which must exist, and wake a worker."""
    places = [existing_place(path) for path in paths]
    jobs = queue_places(home, places, package_id, asked_by, as_folders)
    wake(home, jobs)
    return jobs
