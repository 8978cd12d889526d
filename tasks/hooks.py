"""What ingest code calls. Each hook saves a job and returns, whatever state the broker is in."""

import os
from typing import TYPE_CHECKING

from icat_plugin.base.home import Home, HomeLike

if TYPE_CHECKING:
    from bagit_hooks.hooks import Bag
    from icat_plugin.jobs.table import Job


def on_bag_ingested(bag: "str | os.PathLike[str] | Bag", home: HomeLike = None) -> int:
    """Queue a bag, given as a path or a `bagit.Bag`, to be registered and sealed.

    Returns the job's id. Raises `IcatError` if the path does not exist or the job cannot be saved.
    """
    from bagit_hooks.hooks import queue_bag

    found = Home.find(home).for_operation()
    return _woken(found, queue_bag(found, bag))


def on_fixity_check(id: str, home: HomeLike = None) -> int:  # noqa: A002
    """Queue an audit of one package. Returns the job's id."""
    from bagit_hooks.hooks import queue_audit

    found = Home.find(home).for_operation()
    return _woken(found, queue_audit(found, id))


def _woken(home: Home, job: "Job") -> int:
    from tasks.broker.connection import wake

    wake(home, [job])
    return job.id
