"""Deliver messages, and write the weekly one."""

from functools import partial

from icat_plugin.base.home import Home
from icat_plugin.jobs.kind import Arguments, Attempt, Handler, JobKind, Queue
from tasks.alerts.announce import SEND_MESSAGE, DeliveryArguments, note_reached
from tasks.kinds.catalog import once_started
from tasks.settings import alert_settings, schedule_settings

SUMMARY = JobKind("summary", Queue.SEALS, Arguments)


def deliver_message(run: Attempt[DeliveryArguments]) -> None:
    """Send one message by one channel, to those who do not have it yet."""
    from tasks.alerts.delivery import deliver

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
    Handler(SEND_MESSAGE, deliver_message, attempts=180),  # About a week of attempts.
    Handler(SUMMARY, summarise, every=_summary_interval, starts_late=True),
]
