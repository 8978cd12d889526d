"""Reach the broker: Redis when one is configured, otherwise a folder in the home."""

import functools
import logging
import ssl
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from icat_plugin.errors import IcatError
from icat_plugin.home import Home
from tasks.database import jobs_folder
from tasks.jobs import Job
from tasks.settings import BrokerSettings, broker_settings

if TYPE_CHECKING:
    from celery import Celery
    from kombu import Connection

log = logging.getLogger(__name__)

_WAKE_WAIT_SECONDS = 0.6
_WAKE_TIMEOUT_SECONDS = 2.0
_MOST_WAKES_UNDER_WAY = 8
_wakes_under_way = threading.BoundedSemaphore(_MOST_WAKES_UNDER_WAY)
# Celery's modules import one another in circles, which fails if two threads begin at once.
_one_sender = threading.Lock()
_FILE_TRANSPORT = "tasks.file_transport:Transport"
_POLL_SECONDS = 0.1


def celery_name(name: str) -> str:
    """Tasks and queues carry a prefix, since the Redis may serve other programs too."""
    return f"icat.{name}"


def broker_config(home: Home) -> dict[str, Any]:
    """Celery's settings for this site's broker."""
    settings = broker_settings(home)
    if not settings.url:
        folder = str(jobs_folder(home) / "messages")
        folders = dict.fromkeys(["data_folder_in", "data_folder_out", "control_folder"], folder)
        url, transport = "filesystem://localhost", _FILE_TRANSPORT
        options: dict[str, Any] = {**folders, "polling_interval": _POLL_SECONDS}
    else:
        url, transport = settings.url.reveal(), "redis"
        options = {"socket_timeout": 10, "socket_connect_timeout": 10, "socket_keepalive": True}
    # Unlike broker_url, these two do not give way to another program's CELERY_BROKER_URL.
    return {
        "broker_read_url": url,
        "broker_write_url": url,
        "broker_transport": transport,
        "broker_transport_options": options,
        "broker_use_ssl": tls_options(settings) or False,
    }


def tls_options(settings: BrokerSettings) -> dict[str, Any]:
    """Left to itself, Celery accepts any certificate from a rediss:// server."""
    if not settings.url or not settings.url.reveal().lower().startswith("rediss:"):
        return {}
    checked = {"ssl_cert_reqs": ssl.CERT_REQUIRED, "ssl_check_hostname": True}
    return checked | ({"ssl_ca_certs": str(settings.ca_file)} if settings.ca_file else {})


def connect(home: Home, timeout: float) -> "Connection":
    """A connection for publishing, which gives up after `timeout` and never retries."""
    from kombu import Connection

    config = broker_config(home)
    bounds = {"max_retries": 0, "socket_timeout": timeout, "socket_connect_timeout": timeout}
    connection = Connection(
        config["broker_write_url"],
        ssl=config["broker_use_ssl"],
        connect_timeout=timeout,
        transport_options=config["broker_transport_options"] | bounds,
    )
    connection.transport_cls = config["broker_transport"]
    return connection


def send(connection: "Connection", task: str, queue: str, *arguments: object) -> None:
    _publisher().send_task(
        celery_name(task),
        arguments,
        queue=celery_name(queue),
        connection=connection,
        retry=False,
        ignore_result=True,
    )


def wake(home: Home, jobs: Sequence[Job]) -> None:
    """Tell the workers of jobs that are recorded already. If this fails, the sweep finds them.

    A thread does it, because a name lookup or a frozen server can outlast any socket's time-out.
    """
    if jobs and _wakes_under_way.acquire(blocking=False):
        sender = threading.Thread(target=_send_wakes, args=(home, jobs), daemon=True)
        sender.start()
        sender.join(_WAKE_WAIT_SECONDS)


def _send_wakes(home: Home, jobs: Sequence[Job]) -> None:
    try:
        with _one_sender, connect(home, _WAKE_TIMEOUT_SECONDS) as connection:
            for job in jobs:
                send(connection, job.kind, job.queue, job.id)
    except Exception as error:  # noqa: BLE001 (each transport has errors of its own)
        cause = error if isinstance(error, IcatError | OSError) else type(error).__name__
        log.warning("The broker was not reached (%s). The job is saved and will still run.", cause)
    finally:
        _wakes_under_way.release()


@functools.cache
def _publisher() -> "Celery":
    """Not made current: the program that calls a hook may have a Celery app of its own."""
    from celery import Celery

    return Celery("icat", set_as_current=False, fixups=[])
