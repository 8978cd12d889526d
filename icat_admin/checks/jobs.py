"""Whether jobs are being done."""

from collections.abc import Iterator

from icat_admin.checks import Diagnosis, good, warning
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.units import format_duration
from icat_plugin.jobs.presence import has_worker
from icat_plugin.jobs.table import Jobs


def check(home: Home) -> Iterator[Diagnosis]:
    """Whether a worker runs."""
    jobs = Jobs(home)
    counts = jobs.counts()
    if has_worker(home):
        yield good("jobs", f"A worker is running, with {counted(counts['queued'], 'job')} queued.")
    else:
        wait = jobs.longest_wait()
        waiting = f" A job has waited for {format_duration(wait)}." if wait else ""
        message = f"No worker is running, so nothing happens unattended.{waiting}"
        yield warning("jobs", message, "Run `icat serve`.")
