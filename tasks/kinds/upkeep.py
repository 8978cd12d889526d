"""Forget old jobs, and faults that have gone away."""

from icat_plugin.base.home import Home
from icat_plugin.base.times import DAY
from icat_plugin.jobs.kind import Arguments, Attempt, Handler, JobKind, Queue
from icat_plugin.jobs.table import Jobs
from tasks.kinds.registration import forget_removed_refusals
from tasks.settings import job_settings

TIDY = JobKind("tidy", Queue.SEALS, Arguments)


def tidy(run: Attempt[Arguments]) -> None:
    """Forget old jobs, and the refusals of bags that are gone."""
    forget_removed_refusals(run.home)
    Jobs(run.home).forget_older_than(job_settings(run.home).keep)


def _daily(home: Home) -> float:
    return DAY


HANDLERS = [Handler(TIDY, tidy, every=_daily, starts_late=True)]
