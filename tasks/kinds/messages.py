"""Deliver messages, and write the weekly one."""

from functools import partial

from icat_plugin.base.home import Home
from icat_plugin.base.times import HOUR
from icat_plugin.jobs.database import writing
from icat_plugin.jobs.kind import Arguments, Attempt, Handler, JobKind, LaterError, Queue
from tasks.alerts.announce import SEND_MESSAGE, DeliveryArguments, note_reached, queue_deliveries
from tasks.kinds.catalog import once_started
from tasks.settings import alert_settings, schedule_settings

SUMMARY = JobKind("summary", Queue.SEALS, Arguments)


def deliver_message(run: Attempt[DeliveryArguments]) -> None:
    """Send one message by one channel, to those who do not have it yet.

    If that channel is not set, the message passes to those that are, or waits for one.
    """
    from tasks.alerts.delivery import deliver

    channels = alert_settings(run.home).channels
    if not channels:
        raise LaterError(HOUR, "It waits for a channel: set alerts.to or alerts.webhook_url.")
    if run.arguments.channel not in channels:
        with writing(run.home) as database:
            queue_deliveries(database, run.arguments.message, channels)
        return
    deliver(
        run.home,
        run.arguments.channel,
        run.arguments.message,
        reached=run.arguments.reached,
        on_reached=partial(note_reached, run.home, run.arguments),
    )


def summarise(run: Attempt[Arguments]) -> None:
    """Send the weekly summary."""
    from tasks.alerts.summary import send_summary

    send_summary(run.home)


def _summary_interval(home: Home) -> float | None:
    interval = once_started(home, schedule_settings(home).summary)
    return interval if interval and alert_settings(home).channels else None


HANDLERS = [
    Handler(SEND_MESSAGE, deliver_message, attempts=None),
    Handler(SUMMARY, summarise, every=_summary_interval, starts_late=True),
]
