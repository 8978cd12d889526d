"""The workers and their jobs: signs of life, the jobs that failed, and the alerts that are open.

A frozen worker still holds its locks, and so seems to be there.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from icat_plugin.base.text import counted
from icat_plugin.base.times import MINUTE, format_readable
from icat_plugin.concerns import Concern
from icat_plugin.jobs.kind import Queue
from icat_plugin.jobs.presence import SignOfLife, has_worker, signs_of_life
from icat_plugin.jobs.table import Job, Jobs
from tasks.alerts.announce import Fault, job_faults
from tasks.alerts.look import Look, Topic
from tasks.settings import job_settings, patience_settings, schedule_settings

_MOST_JOBS = 50
_RETRY = "See `icat jobs --state failed`, then retry or cancel each."
_RECOVER = "Start the recovery anew, and read its plan."
_MISSED_SWEEPS = 3


def gather(look: Look) -> list[SignOfLife]:
    """The queues whose workers should have shown life by now."""
    home = look.home
    grace = min(MINUTE, patience_settings(home).worker)
    since = look.now - max(grace, _MISSED_SWEEPS * job_settings(home).sweep)
    # The worker for bulk jobs runs only while there are some.
    expected = {Queue.SEALS, Queue.INGEST} if schedule_settings(home).enabled else set()
    signs = [one for one in signs_of_life(home, since) if one.is_there or one.queue in expected]
    # Again, since a new worker may have started between the reading of a time and of its lock.
    return [one for one in signs_of_life(home, since) if one in signs] if signs else []


def concerns(facts: Sequence[SignOfLife], now: float) -> Iterator[Concern]:
    """A site that has never had a worker has no sign of one, and is not failing."""
    if frozen := [sign for sign in facts if sign.is_there]:
        since = min(sign.time for sign in frozen)
        yield Concern(
            "worker_frozen",
            "warning",
            "A worker is frozen",
            f"It is running, and has not looked for jobs since {format_readable(since)}. "
            f"It serves these queues: {', '.join(sign.queue for sign in frozen)}.",
            "Restart `icat serve`, or the worker.",
            since=since,
            patience="worker",
            page="/jobs",
        )
    elif facts:
        since = min(sign.time for sign in facts)
        yield Concern(
            "worker_silent",
            "warning",
            "The workers have stopped",
            f"The last sign of one was on {format_readable(since)}.",
            "Run `icat serve`. If this site is to run only by hand, set schedule.enabled = false.",
            since=since,
            patience="worker",
            page="/jobs",
            # Whatever sees this may be just starting, and its workers about to.
            alert_patience="worker",
        )


@dataclass(frozen=True)
class WorkFacts:
    """The workers, the newest of the failed jobs and their number, and the open alerts."""

    has_worker: bool
    is_watching: bool
    failed_count: int
    failed: Sequence[Job]
    faults: Sequence[Fault]


def gather_jobs(look: Look) -> WorkFacts:
    """Read the job table."""
    home, jobs = look.home, Jobs(look.home)
    failed = jobs.recent(["failed"], limit=_MOST_JOBS)
    is_watching = bool(schedule_settings(home).watch)
    count = jobs.counts()["failed"]
    return WorkFacts(has_worker(home), is_watching, count, failed, job_faults(home))


def job_concerns(facts: WorkFacts, now: float) -> Iterator[Concern]:
    """A job announces its own failure, so none of these raises an alert."""
    if facts.failed:
        newest = facts.failed[0]
        yield Concern(
            "job_failed",
            "warning",
            f"{counted(facts.failed_count, 'job')} failed",
            f"Job {newest.id} ({newest.kind}): {newest.error}",
            _RECOVER if newest.kind == "recover" else _RETRY,
            page="/jobs",
            alert=False,
        )
    of_failed_jobs = {job.alert_key for job in facts.failed}
    yield from _open_alerts([fault for fault in facts.faults if fault.key not in of_failed_jobs])
    if not facts.has_worker:
        detail, hint = "Nothing happens unattended.", "Run `icat serve`, or `icat worker`."
        yield Concern("no_worker", "notice", "No worker is running", detail, hint, page="/jobs")
    if not facts.is_watching:
        detail = "Nothing asks the peers, or raises an alert when a time limit passes."
        hint = "Remove the setting schedule.watch."
        yield Concern("watch_off", "notice", "Keeping watch is switched off", detail, hint)


def _open_alerts(faults: Sequence[Fault]) -> Iterator[Concern]:
    groups = defaultdict(list)
    for fault in faults:
        groups[fault.scope or fault.key].append(fault)
    for subject, (newest, *others) in groups.items():
        details = [newest.headline, *(line.strip() for line in newest.details)]
        yield Concern(
            "alert_open",
            "warning",
            f"{counted(len(others) + 1, 'alert is', 'alerts are')} open",
            " ".join(details)[:500],
            "Mend the cause. The Jobs page lists each alert, and can dismiss it.",
            subject,
            since=newest.since,
            page="/jobs#alerts",
            alert=False,
        )


TOPICS = [Topic("workers", gather, concerns), Topic("work", gather_jobs, job_concerns)]
