"""Deliver messages, and write the weekly one."""

from icat_plugin.home import Home
from tasks.alerts import DELIVERY
from tasks.kind import Kind, Queue, Run
from tasks.settings import alert_settings


def deliver_message(run: Run) -> None:
    import msgspec

    from tasks.delivery import Message, deliver

    message = msgspec.convert(run.arguments["message"], Message)
    deliver(alert_settings(run.home), run.arguments["channel"], _site_name(run.home), message)


def _site_name(home: Home) -> str:
    """An alert must go out even from a home that has been wrecked."""
    import socket

    from icat_plugin.errors import IcatError
    from icat_plugin.peers.site import load_site

    try:
        return load_site(home).name
    except (IcatError, OSError):
        return socket.gethostname()


KINDS = [
    # About a week of attempts.
    Kind(DELIVERY, deliver_message, Queue.SEALS, is_exclusive=True, attempts=180),
]
