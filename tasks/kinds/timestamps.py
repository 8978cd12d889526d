"""Have the newest token timestamped once a day."""

from icat_plugin.base.errors import InconclusiveError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.settings import sections_in_use
from icat_plugin.base.times import DAY, HOUR
from icat_plugin.concerns import kept_concerns
from icat_plugin.jobs.kind import Arguments, Attempt, Handler, JobKind, JobResult, Queue
from tasks.kinds.catalog import announcing_tampering, once_started

# Not among the seals, which an authority that is away must never hold up.
TIMESTAMP = JobKind("timestamp", Queue.BULK, Arguments)


class TimestampResult(JobResult, frozen=True):
    """The token that has a stamp, and who gave it."""

    token: str
    authority: str


def timestamp(run: Attempt[Arguments]) -> TimestampResult | None:
    """Stamp the newest token. A failure is a concern, and the schedule tries again in an hour."""
    from bagit_hooks.evidence.stamping import stamp_newest
    from icat_plugin.origin import Origin

    with announcing_tampering(run.home), Origin.open(run.home) as origin:
        origin.check_recent()
        try:
            stamp = stamp_newest(origin)
        except (InconclusiveError, UsageError):
            return None
    return TimestampResult(str(stamp.token), stamp.authority)


def _interval(home: Home) -> float | None:
    if "timestamps" not in sections_in_use(home):
        return None
    from bagit_hooks.evidence.stamping import TIMESTAMP_FAILS, timestamp_settings

    if not timestamp_settings(home).url:
        return None
    return once_started(home, HOUR if kept_concerns(home, TIMESTAMP_FAILS) else DAY)


HANDLERS = [Handler(TIMESTAMP, timestamp, every=_interval)]
