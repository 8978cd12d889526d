"""Deliver messages, and write the weekly one."""

from functools import partial

from icat_plugin.base.home import Home
from icat_plugin.jobs.kind import Attempt, JobKind, Queue
from tasks.alerts.announce import DELIVERY, note_reached
from tasks.kinds.catalog import once_started
from tasks.settings import alert_settings, schedule_settings


def deliver_message(run: Attempt) -> None:
    import msgspec

    from tasks.alerts.delivery import Alert, deliver

    message = msgspec.convert(run.arguments["message"], Alert)
    deliver(
        run.home,
        run.arguments["channel"],
        message,
        reached=run.arguments.get("reached", ()),
        on_reached=partial(note_reached, run.home, run.arguments),
    )


def summarise(run: Attempt) -> None:
    from tasks.alerts.summary import send_summary

    send_summary(run.home)


def _summary_interval(home: Home) -> float | None:
    interval = once_started(home, schedule_settings(home).summary)
    return interval if interval and alert_settings(home).channels else None


KINDS = [
    # About a week of attempts.
    JobKind(DELIVERY, deliver_message, Queue.SEALS, is_exclusive=True, attempts=180),
    JobKind("summary", summarise, Queue.SEALS, every=_summary_interval, starts_late=True),
]
