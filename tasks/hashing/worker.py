"""`icat worker --hash-only`. It takes settings from its home, and has no catalog, key or jobs."""

import logging
import socket
import threading
import time
import uuid
from contextlib import suppress
from typing import Any

from celery import Celery, signals
from redis import RedisError

from bagit_hooks.reading.orders import Reader
from bagit_hooks.stores import wire
from bagit_hooks.stores.reading import local_reader
from icat_plugin.base.errors import IcatError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from tasks.broker.app import base_app, run_beside_worker, stop_promptly
from tasks.broker.connection import celery_name
from tasks.broker.site_code import code_to_serve
from tasks.hashing import link
from tasks.repeating import repeat
from tasks.settings import broker_settings, job_settings

log = logging.getLogger(__name__)

_REPORT_BYTES = 4 << 20


def hashing_app(home: Home) -> Celery:
    """The Celery app of a hash-only worker."""
    settings = broker_settings(home)
    if not settings.url:
        raise UsageError(
            "A hash-only worker gets its work through Redis, and none is set.",
            "Set ICAT_BROKER_URL to the Redis that the catalog's host uses.",
        )
    name = f"{socket.gethostname()}-{uuid.uuid4().hex[:8]}"
    slots = job_settings(home).parallel or 2
    client, read, stopping = link.open_redis(settings), local_reader(home), threading.Event()
    told = code_to_serve(home)
    site = told or _only_site(client)
    workers = link.WorkerList(client, site)
    # Each of the host's jobs may fill the slots, and a read kept waiting would be taken for lost.
    app = base_app(home, [link.queue_of(name)], slots * 8, site)

    @app.task(name=celery_name("read"), shared=False)
    def read_package(ticket: str, order: str) -> None:
        answer(link.Stream(client, site, ticket), read, order)

    def show_life() -> None:
        if not told and set(link.listed_sites(client)) - {site}:
            workers.sign_out(name, slots)
            raise _several_sites()
        workers.sign_in(name, slots)

    def stay_signed_in() -> None:
        log.info("This worker reads for %s.", site)
        repeat(show_life, link.BEAT_SECONDS, stopping)
        workers.sign_out(name, slots)

    def sign_in(**_: Any) -> None:
        run_beside_worker(stay_signed_in, stopping)

    stop_promptly(stopping)
    signals.worker_ready.connect(sign_in, weak=False)
    return app


def _only_site(client: Any) -> str:
    """Wait for a site to use the database. Two may keep different storage at the same paths."""
    log.warning("ICAT_BROKER_SITE is not set, so this worker reads only while Redis has one site.")
    while True:
        with suppress(RedisError):
            if len(sites := link.listed_sites(client)) > 1:
                raise _several_sites()
            if sites:
                return sites[0]
        time.sleep(link.BEAT_SECONDS)


def _several_sites() -> UsageError:
    return UsageError(
        "Several sites have used this Redis, so a hash-only worker must be told which is its own.",
        "Run `icat doctor` on the catalog's host, and set ICAT_BROKER_SITE here to the site code "
        "that it shows.",
    )


def answer(stream: link.Stream, read: Reader, encoded_order: str) -> None:
    """Do the read that was ordered, and send the reading back in frames."""
    finished = threading.Event()
    heartbeat = threading.Thread(target=_show_life, args=(stream, finished))
    heartbeat.start()
    try:
        stream.waiting()  # Raises unless this site's host gave the order, and still waits.
        stream.push(*_send_reading(stream, read, encoded_order))
    except (link.BrokenLinkError, RedisError) as error:
        log.warning("A read was dropped: %s.", error)
    finally:
        finished.set()
        heartbeat.join()


def _send_reading(stream: link.Stream, read: Reader, encoded_order: str) -> tuple[bytes, bytes]:
    """Returns the frame that is to end the stream."""
    counter, chunks = _ByteCounter(stream), 0
    try:
        order = wire.decode_order(encoded_order.encode())
        log.info("Reading %s", visible(order.place))
        with read(order, counter.add) as reading:
            counter.flush()
            for chunk in wire.to_chunks(reading):
                stream.push(link.CHUNK, chunk)
                chunks += 1
    except (IcatError, OSError) as error:
        return link.FAILURE, visible(str(error)).encode()
    return link.END, b"%d" % chunks


def _show_life(stream: link.Stream, finished: threading.Event) -> None:
    """One read from tape or a busy disk can take longer than the host waits for a sign."""
    with suppress(link.BrokenLinkError, RedisError):
        while not finished.wait(link.BEAT_SECONDS):
            if not stream.waiting():
                stream.push(link.BYTES_READ, b"0")


class _ByteCounter:
    def __init__(self, stream: link.Stream) -> None:
        self._stream = stream
        self._size = 0
        self._flushed = time.monotonic()

    def add(self, size: int) -> None:
        self._size += size
        if self._size >= _REPORT_BYTES or time.monotonic() - self._flushed > link.BEAT_SECONDS:
            self.flush()

    def flush(self) -> None:
        self._stream.push(link.BYTES_READ, b"%d" % self._size)
        self._size, self._flushed = 0, time.monotonic()
