"""What ingest code calls. Each hook saves a job and returns, whatever state the broker is in."""

import os
from typing import TYPE_CHECKING

from icat_plugin.base.home import Home, HomeLike

if TYPE_CHECKING:
    from bagit_hooks.hooks import Bag

_ASKED_BY = "ingest hook"


def on_bag_ingested(bag: "str | os.PathLike[str] | Bag", home: HomeLike = None) -> int:
    """Queue a bag, given as a path or a `bagit.Bag`, to be registered and sealed.

    Returns the job's id. Raises `IcatError` if the path does not exist or the job cannot be saved.
    """
    from tasks.engine.queueing import queue_registration

    path = bag if isinstance(bag, str | os.PathLike) else bag.path
    return queue_registration(Home.find(home).for_operation(), [path], None, _ASKED_BY)[0].id


def on_fixity_check(id: str, home: HomeLike = None) -> int:  # noqa: A002
    """Queue an audit of one package. Returns the job's id."""
    from icat_plugin.jobs.adding import AUDIT, AuditArguments, queue_job
    from tasks.broker.connection import wake

    found = Home.find(home).for_operation()
    job = queue_job(found, AUDIT, AuditArguments(ids=(str(id),)), asked_by=_ASKED_BY)
    wake(found, [job])
    return job.id
