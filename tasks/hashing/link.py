"""What the two sides share in Redis: the list of workers, and a stream of frames for each read.

A frame is one letter and a body. The stream holds only a few, and the worker waits for room, so
the host sets the pace of the read and a file list of any length passes in bounded memory.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from tasks.broker.connection import key_prefix, tls_options
from tasks.settings import BrokerSettings

BYTES_READ = b"B"  # How many more, in decimal. With 0 it only shows that the worker lives.
CHUNK = b"C"  # A piece of the reading.
END = b"E"  # How many chunks there were, in decimal.
FAILURE = b"F"  # Why the worker gave up.

BEAT_SECONDS = 1.0
SILENCE_SECONDS = 10
_WORKERS = "icat:v2:hashers"
_WORKERS_OF_RELEASE_0_1 = "icat:v1:hashers"  # Its workers read for any site, so none is used.
_SITES = "icat:v2:sites"
_WINDOW_FRAMES = 4
_ABANDONED_SECONDS = 120
_ROOM_POLL_SECONDS = 0.02


class BrokenLinkError(Exception):
    """The other side fell silent or gave up, or Redis lost the stream."""


def open_redis(settings: BrokerSettings) -> Any:
    """It never retries, since a push or pop done twice would repeat or drop a frame."""
    assert settings.url is not None
    return redis.Redis.from_url(
        settings.url.reveal(),
        socket_timeout=SILENCE_SECONDS,
        socket_connect_timeout=SILENCE_SECONDS,
        retry=Retry(NoBackoff(), 0),
        **tls_options(settings),
    )


def queue_of(worker: str) -> str:
    """The name of a hash-only worker's own queue."""
    return f"hash.{worker}"


def list_site(client: Any, site: str) -> None:
    """Note for good that this site uses the database."""
    client.sadd(_SITES, site)


def listed_sites(client: Any) -> list[str]:
    """The code of each site that has ever used the database."""
    return [site.decode(errors="replace") for site in client.smembers(_SITES)]


class WorkerList:
    """Who is at work for a site, by Redis's clock, so that the machines' own need not agree."""

    def __init__(self, client: Any, site: str) -> None:
        self._client = client
        self._site = site

    def sign_in(self, worker: str, slots: int) -> None:
        """List a worker as live for the next few seconds."""
        now = self._client.time()[0]
        self._client.zremrangebyscore(_WORKERS, 0, now)
        self._client.zadd(_WORKERS, {f"{self._site} {slots} {worker}": now + SILENCE_SECONDS})

    def sign_out(self, worker: str, slots: int) -> None:
        """Take a worker off the list, if Redis can be reached."""
        with suppress(redis.RedisError):
            self._client.zrem(_WORKERS, f"{self._site} {slots} {worker}")

    def slots(self) -> dict[str, int]:
        """How many packages each live worker of this site reads at once."""
        return {worker: slots for site, slots, worker in self._workers() if site == self._site}

    def count_of_other_sites(self) -> int:
        """How many live workers read for other sites."""
        return sum(site != self._site for site, _, _ in self._workers())

    def count_of_release_0_1(self) -> int:
        """How many live workers run release 0.1, and so name no site."""
        return len(self._live(_WORKERS_OF_RELEASE_0_1))

    def _workers(self) -> Iterator[tuple[str, int, str]]:
        for member in self._live(_WORKERS):
            match member.split(" ", 2):
                case [site, slots, worker] if slots.isdecimal():
                    yield site, int(slots), worker

    def _live(self, key: str) -> list[str]:
        members = self._client.zrangebyscore(key, self._client.time()[0], "+inf")
        return [member.decode(errors="replace") for member in members]


class Stream:
    """The frames of one read. It lasts only while the host keeps saying that it wants them.

    Each side names it with its own site code, so a worker cannot answer another site's order.
    """

    def __init__(self, client: Any, site: str, ticket: str) -> None:
        self._client = client
        self._frames = f"{key_prefix(site)}reading:{ticket}"
        self._wanted = f"{self._frames}:wanted"

    def open(self) -> None:
        """Say that the host wants the frames."""
        self._client.set(self._wanted, 1, ex=_ABANDONED_SECONDS)

    def close(self) -> None:
        """Say that the host wants no more, and drop those that wait."""
        with suppress(redis.RedisError):
            self._client.delete(self._wanted, self._frames)

    def keep_open(self) -> None:
        """Say that the host still wants the frames."""
        if not self._client.expire(self._wanted, _ABANDONED_SECONDS):
            raise BrokenLinkError("Redis lost the read")

    def frames(self) -> Iterator[tuple[bytes, bytes]]:
        """Yields an empty count of bytes while it waits, so that the host can be stopped."""
        heard = time.monotonic()
        while True:
            popped = self._client.blpop([self._frames], timeout=BEAT_SECONDS)
            self.keep_open()
            if popped:
                yield popped[1][:1], popped[1][1:]
                heard = time.monotonic()
            elif time.monotonic() - heard > SILENCE_SECONDS:
                raise BrokenLinkError("it fell silent")
            else:
                yield BYTES_READ, b"0"

    def push(self, letter: bytes, body: bytes) -> None:
        """Send one frame, as soon as there is room for it."""
        while self.waiting() >= _WINDOW_FRAMES:
            time.sleep(_ROOM_POLL_SECONDS)
        pipeline = self._client.pipeline()
        pipeline.rpush(self._frames, letter + body).expire(self._frames, _ABANDONED_SECONDS)
        pipeline.execute()

    def waiting(self) -> int:
        """How many frames the host has yet to take."""
        pipeline = self._client.pipeline()
        pipeline.exists(self._wanted).expire(self._frames, _ABANDONED_SECONDS).llen(self._frames)
        is_wanted, _, waiting = pipeline.execute()
        if not is_wanted:
            raise BrokenLinkError("this site's host is not waiting for it")
        return int(waiting)
