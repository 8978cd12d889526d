"""The host's side: hand each read to the least busy worker, and do it here if none can."""

import logging
import threading
import time
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import closing

from kombu.exceptions import KombuError
from redis import RedisError

from bagit_hooks.reading.orders import OnBytes, Reading, ReadOrder
from bagit_hooks.stores import wire
from bagit_hooks.stores.reading import Batch, ReadTask, local_reader
from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from tasks.broker.connection import connect, send
from tasks.broker.site_code import site_code
from tasks.hashing import link
from tasks.repeating import repeat
from tasks.settings import broker_settings

log = logging.getLogger(__name__)

_BENCH_SECONDS = 60
# Paying a store's rate in small steps leaves time to keep the stream open between them.
_PAYMENT_BYTES = 256 << 10


def keep_listed(home: Home, stopping: threading.Event) -> None:
    """Keep this site on Redis's list of sites, which hash-only workers with no site code read."""
    with closing(link.open_redis(broker_settings(home))) as client:
        repeat(lambda: link.list_site(client, site_code(home)), link.SILENCE_SECONDS, stopping)


class SharedReader:
    """A `Reader` for several threads at once."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._site = site_code(home)
        self._local = local_reader(home)
        self._client = link.open_redis(broker_settings(home))
        self._lock = threading.Lock()
        self._busy: Counter[str] = Counter()
        self._benched_until: dict[str, float] = {}
        self._redis_benched_until = 0.0

    def close(self) -> None:
        """Close the connection to Redis."""
        self._client.close()

    def slots(self) -> dict[str, int]:
        """The live workers, less those that have just let a read down."""
        now = time.monotonic()
        if now < self._redis_benched_until:
            return {}
        try:
            link.list_site(self._client, self._site)
            live = link.WorkerList(self._client, self._site).slots()
        except RedisError as error:
            log.warning("Redis was not reached, so this host reads alone for now: %s", error)
            self._redis_benched_until = time.monotonic() + _BENCH_SECONDS
            return {}
        return {name: n for name, n in live.items() if self._benched_until.get(name, 0) <= now}

    def __call__(self, order: ReadOrder, on_bytes: OnBytes) -> Reading:
        """Read a package at a worker, or here if no worker can."""
        tried: set[str] = set()
        while worker := self._choose(tried):
            tried.add(worker)
            try:
                reading = self._read_at(worker, order, on_bytes)
            except (link.BrokenLinkError, RedisError, KombuError, IcatError, ValueError) as error:
                log.warning("The worker %s did not finish a read: %s", worker, visible(str(error)))
                self._benched_until[worker] = time.monotonic() + _BENCH_SECONDS
                continue
            finally:
                with self._lock:
                    self._busy[worker] -= 1
            facts = reading.facts
            if facts.outcome in ("listed", "whole") and facts.is_complete and not facts.unreadable:
                return reading
            # The worker may lack a mount, a permission or the host's limits, so the host decides.
            reading.close()
            log.info("The worker %s could not read %s.", worker, visible(order.place))
            break
        return self._read_here(order, on_bytes)

    def _read_here(self, order: ReadOrder, on_bytes: OnBytes) -> Reading:
        """In a reader process, so that the store's deadline holds here too."""
        counted = 0

        def progress(done: int, *_: object) -> None:
            nonlocal counted
            on_bytes(done - counted)
            counted = done

        return Batch(self._local, progress=progress).read(ReadTask(None, order))

    def _choose(self, tried: set[str]) -> str | None:
        slots = {name: count for name, count in self.slots().items() if count and name not in tried}
        with self._lock:
            chosen = min(slots, key=lambda name: self._busy[name] / slots[name], default=None)
            if chosen:
                self._busy[chosen] += 1
        return chosen

    def _read_at(self, worker: str, order: ReadOrder, on_bytes: OnBytes) -> Reading:
        ticket = uuid.uuid4().hex
        with closing(link.Stream(self._client, self._site, ticket)) as stream:
            stream.open()
            with connect(self._home, link.SILENCE_SECONDS) as connection:
                encoded = wire.encode_order(order).decode()
                send(connection, "read", link.queue_of(worker), ticket, encoded)
            return wire.from_chunks(_chunks(stream, on_bytes))


def _chunks(stream: link.Stream, on_bytes: OnBytes) -> Iterator[bytes]:
    count = 0
    for letter, body in stream.frames():
        if letter == link.BYTES_READ:
            whole_steps, rest = divmod(int(body), _PAYMENT_BYTES)
            for _ in range(whole_steps):
                on_bytes(_PAYMENT_BYTES)
                stream.keep_open()
            on_bytes(rest)
        elif letter == link.CHUNK:
            count += 1
            yield body
        elif letter == link.END and int(body) == count:
            return
        elif letter == link.FAILURE:
            raise link.BrokenLinkError(body.decode(errors="replace"))
        else:
            raise link.BrokenLinkError("part of its answer was lost")
