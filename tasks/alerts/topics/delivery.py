"""Whether an alert would reach anybody: the channels, and the messages that have not gone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.times import MINUTE
from icat_plugin.concerns import Concern, end_concern
from icat_plugin.jobs.table import Job
from tasks.alerts.announce import HEARTBEAT_FAILS, unsent_messages
from tasks.alerts.look import Look, Topic
from tasks.settings import alert_settings


@dataclass(frozen=True)
class DeliveryFacts:
    """The channels that are set, and the jobs of the messages that have not gone, oldest first."""

    channels: Sequence[str]
    unsent: Sequence[Job]


def gather(look: Look) -> DeliveryFacts:
    """Read the settings and the job table."""
    return DeliveryFacts(alert_settings(look.home).channels, unsent_messages(look.home))


def concerns(facts: DeliveryFacts, now: float) -> Iterator[Concern]:
    """A message that is only on its way is no concern, and one that has failed or lingers is."""
    if not facts.channels:
        waiting = f" Kept until then: {counted(len(facts.unsent), 'message')}."
        yield Concern(
            "alerts_off",
            "notice",
            "Alerts go only to the log and the web pages",
            "Nobody is told until a channel is set." + (waiting if facts.unsent else ""),
            "Set `to` and `smtp_host`, or `webhook_url`, under [alerts].",
        )
    for channel in facts.channels:
        jobs = [job for job in facts.unsent if job.arguments.get("channel") == channel]
        if late := [job for job in jobs if _is_late(job, now)]:
            cause = next((job.error for job in late if job.error), "It has not been taken yet.")
            yield Concern(
                "alert_undelivered",
                "warning",
                f"{counted(len(jobs), 'message')} could not be sent by {channel}",
                cause,
                "Run `icat doctor --send-test`. While `icat serve` runs, it keeps trying.",
                subject=channel,
                since=late[0].created,
                patience="alert",
                page="/jobs",
            )


def watch(home: Home) -> None:
    """A heartbeat that is no longer set cannot fail."""
    if not alert_settings(home).heartbeat_url:
        end_concern(home, HEARTBEAT_FAILS)


def _is_late(job: Job, now: float) -> bool:
    return bool(job.error) or job.attempts > 1 or now - job.created > MINUTE


TOPICS = [Topic("delivery", gather, concerns, watch)]
