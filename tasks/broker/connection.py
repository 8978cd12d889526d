"""Reach the broker: Redis when one is configured, otherwise a folder in the home."""

import logging
import ssl
import threading
import time
import uuid
from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home
from icat_plugin.jobs.database import jobs_folder
from icat_plugin.jobs.table import Job
from tasks.broker.site_code import site_code
from tasks.settings import BrokerSettings, broker_settings

if TYPE_CHECKING:
    from kombu import Connection

log = logging.getLogger(__name__)

_WAKE_SECONDS = 0.6
# Kombu's modules import one another in circles, which fails if two threads begin at once.
_one_sender = threading.Lock()
_FILE_TRANSPORT = "tasks.broker.file_transport:Transport"
_POLL_SECONDS = 0.1


def celery_name(name: str) -> str:
    """Tasks and queues carry a prefix, since the Redis may serve other programs too."""
    return f"icat.{name}"


def key_prefix(site: str) -> str:
    """What starts the name of each key and channel in Redis that belongs to this site code."""
    return f"icat:{site}:"


def broker_config(home: Home, site: str | None = None) -> dict[str, Any]:
    """Celery's settings for the broker of this home's site, or of the site with the given code."""
    settings = broker_settings(home)
    if not settings.url:
        folder = str(jobs_folder(home) / "messages")
        folders = dict.fromkeys(["data_folder_in", "data_folder_out", "control_folder"], folder)
        url, transport = "filesystem://localhost", _FILE_TRANSPORT
        options: dict[str, Any] = {**folders, "polling_interval": _POLL_SECONDS}
    else:
        url, transport = settings.url.reveal(), "redis"
        options = {"socket_timeout": 10, "socket_connect_timeout": 10, "socket_keepalive": True}
        # It covers Celery's remote control too, so another program's `shutdown` is not heard.
        options["global_keyprefix"] = key_prefix(site or site_code(home))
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
    """Publish one message in version 2 of Celery's protocol, and never retry.

    It goes through Kombu alone. A Celery app would take the settings of the program that calls a
    hook, and send that program's signals.
    """
    from kombu import Producer, Queue

    message_id, route = str(uuid.uuid4()), Queue(celery_name(queue))
    Producer(connection).publish(
        [arguments, {}, {}],
        routing_key=route.name,
        declare=[route],
        serializer="json",
        headers={"lang": "py", "task": celery_name(task), "id": message_id, "ignore_result": True},
        correlation_id=message_id,
        retry=False,
    )


def wake(home: Home, jobs: Sequence[Job]) -> None:
    """Tell the workers of jobs that are recorded already. If this fails, the sweep finds them."""
    asked = time.monotonic()
    if not jobs or not _one_sender.acquire(timeout=_WAKE_SECONDS):
        return
    try:
        _send_wakes(home, jobs, _WAKE_SECONDS - (time.monotonic() - asked))
    except Exception as error:  # noqa: BLE001 (each transport has errors of its own)
        cause = error if isinstance(error, IcatError | OSError) else type(error).__name__
        log.warning("The broker was not reached (%s). The job is saved and will still run.", cause)
    finally:
        _one_sender.release()


def _send_wakes(home: Home, jobs: Sequence[Job], seconds: float) -> None:
    connection = connect(home, seconds)
    with ExitStack() as opened:
        if connection.transport_cls == "redis":
            from tasks.broker.redis_deadline import transport_until

            deadline = time.monotonic() + seconds
            transport = opened.enter_context(transport_until(deadline))
            connection.transport_cls = transport  # type: ignore[assignment]  # A class works too.
        opened.enter_context(connection)
        for job in jobs:
            send(connection, job.kind, job.queue, job.id)
