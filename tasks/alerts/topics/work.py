"""The jobs: whether anything runs them, which have failed, and the alerts that they raised."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from icat_plugin.base.text import counted
from icat_plugin.concerns import Concern
from icat_plugin.jobs.presence import has_worker
from icat_plugin.jobs.table import Job, Jobs
from tasks.alerts.announce import Fault, job_faults
from tasks.alerts.look import Look
from tasks.settings import schedule_settings

_MOST_JOBS = 50
_RETRY = "See `icat jobs --state failed`, then retry or cancel each."
_RECOVER = "Start the recovery anew, and read its plan."


@dataclass(frozen=True)
class WorkFacts:
    """The workers, the newest of the failed jobs and their number, and the open alerts."""

    has_worker: bool
    is_watching: bool
    failed_count: int
    failed: Sequence[Job]
    faults: Sequence[Fault]


def gather(look: Look) -> WorkFacts:
    """Read the job table."""
    home, jobs = look.home, Jobs(look.home)
    failed = jobs.recent(["failed"], limit=_MOST_JOBS)
    is_watching = bool(schedule_settings(home).watch)
    count = jobs.counts()["failed"]
    return WorkFacts(has_worker(home), is_watching, count, failed, job_faults(home))


def concerns(facts: WorkFacts, now: float) -> Iterator[Concern]:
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
