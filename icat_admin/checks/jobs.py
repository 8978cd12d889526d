"""Whether jobs are being done."""

from collections.abc import Iterator

from icat_admin.checks import Diagnosis, good, warning
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.units import format_duration
from icat_plugin.jobs.table import Jobs
from tasks.alerts.announce import known_faults
from tasks.engine.runner import has_worker

_MOST_FAULTS = 20


def check(home: Home) -> Iterator[Diagnosis]:
    """Whether a worker runs, any job has failed, or any alert is open."""
    jobs = Jobs(home)
    counts = jobs.counts()
    if has_worker(home):
        yield good("jobs", f"A worker is running, with {counted(counts['queued'], 'job')} queued.")
    else:
        wait = jobs.longest_wait()
        waiting = f" A job has waited for {format_duration(wait)}." if wait else ""
        message = f"No worker is running, so nothing happens unattended.{waiting}"
        yield warning("jobs", message, "Run `icat serve`.")
    if counts["failed"]:
        hint = "See `icat jobs --state failed`, then retry or cancel each."
        yield warning("jobs", f"{counted(counts['failed'], 'job')} failed.", hint)
    for fault in known_faults(home)[:_MOST_FAULTS]:
        details = " ".join(line.strip() for line in fault.details)
        yield warning("alerts", f"Still open: {fault.headline}", details[:500])
