"""The workers' signs of life. A frozen one still holds its locks, and so seems to be there."""

from collections.abc import Iterator, Sequence

from icat_plugin.base.times import MINUTE, format_readable
from icat_plugin.concerns import Concern
from icat_plugin.jobs.kind import Queue
from icat_plugin.jobs.presence import SignOfLife, signs_of_life
from tasks.alerts.look import Look
from tasks.settings import job_settings, patience_settings, schedule_settings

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
