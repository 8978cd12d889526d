"""Make HTTP calls side by side under one deadline, and leave no thread behind.

A socket's own timeout starts again with every byte, so it cannot stop a peer that answers a byte at
a time. At the deadline, each socket in use is shut down, which wakes its thread. A socket is never
closed under a thread: the system would give its descriptor to the next file that is opened.

Looking up a host's name cannot be interrupted, and takes as long as the system's resolver allows.
"""

import socket
import ssl
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

import httpcore
import httpx
import socksio

T = TypeVar("T")


class _Deadline:
    """A time, and the sockets that threads are waiting on until then."""

    def __init__(self, seconds: float) -> None:
        self._end = time.monotonic() + seconds
        self._lock = threading.Lock()
        self._in_use: set[socket.socket] = set()

    def seconds_left(self) -> float:
        return max(self._end - time.monotonic(), 0)

    def expire(self) -> None:
        with self._lock:
            self._end = time.monotonic()
            for connection in self._in_use:
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)

    @contextmanager
    def watching(self, connection: socket.socket) -> Iterator[None]:
        with self._lock:
            self.check()
            self._in_use.add(connection)
        try:
            yield
        finally:
            with self._lock:
                self._in_use.remove(connection)
                self.check()  # A socket that was shut down reads like the end of the body.

    def check(self) -> None:
        if not self.seconds_left():
            raise httpcore.TimeoutException("The deadline has passed.")


_deadline: ContextVar[_Deadline | None] = ContextVar("deadline", default=None)


def run_together(calls: Sequence[Callable[[], T]], seconds: float) -> list[T]:
    """Run each call in a thread, and return their results once every thread has ended.

    After `seconds`, a client from `network.http_client` raises `httpx.TimeoutException` in them.
    """
    deadline = _Deadline(seconds)
    results: dict[int, T] = {}
    errors: list[BaseException] = []

    def run(index: int) -> None:
        _deadline.set(deadline)
        try:
            results[index] = calls[index]()
        except BaseException as error:  # noqa: BLE001 (raised again in the caller's thread)
            errors.append(error)

    threads = [threading.Thread(target=run, args=(index,)) for index in range(len(calls))]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join(deadline.seconds_left())
    finally:
        deadline.expire()
        for thread in threads:
            if thread.ident is not None:
                thread.join()
    if errors:
        raise errors[0]
    return [results[index] for index in range(len(calls))]


class DeadlineTransport(httpx.HTTPTransport):
    """An httpx transport whose connections end at the deadline of `run_together`."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # httpcore lets its user supply the sockets, but httpx does not pass that option on.
        self._pool._network_backend = _Connector()

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        """Send the request. A proxy that answers in another protocol raises `ProxyError`."""
        try:
            return super().handle_request(request)
        except socksio.SOCKSError as error:  # httpx lets this one through as it is.
            raise httpx.ProxyError("The proxy does not speak SOCKS 5.") from error


class _Connector(httpcore.SyncBackend):
    """Opens connections that a deadline can cut."""

    def connect_tcp(
        self,
        host: str,
        port: int,
        timeout: float | None = None,
        local_address: str | None = None,
        socket_options: Iterable[Any] | None = None,
    ) -> httpcore.NetworkStream:
        deadline = _deadline.get()
        if deadline is None:
            return super().connect_tcp(host, port, timeout, local_address, socket_options)
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        except OSError as error:
            raise httpcore.ConnectError(error) from error
        addresses = [str(entry[4][0]) for entry in found]
        while True:
            deadline.check()
            # The host's addresses share the time, so that a dead one leaves some for the next.
            share = deadline.seconds_left() / len(addresses)
            try:
                stream = super().connect_tcp(
                    addresses.pop(0), port, share, local_address, socket_options
                )
            except (httpcore.ConnectError, httpcore.ConnectTimeout):
                if not addresses:
                    raise
            else:
                return _WatchedStream(stream)


class _WatchedStream(httpcore.NetworkStream):
    """A connection that the deadline of whichever call is using it can cut."""

    def __init__(self, stream: httpcore.NetworkStream) -> None:
        self._stream = stream
        # A descriptor of our own, since TLS takes the first away from its socket object.
        self._handle: socket.socket = stream.get_extra_info("socket").dup()

    def read(self, max_bytes: int, timeout: float | None = None) -> bytes:
        with self._watched():
            return self._stream.read(max_bytes, timeout)

    def write(self, buffer: bytes, timeout: float | None = None) -> None:
        with self._watched():
            self._stream.write(buffer, timeout)

    def start_tls(
        self,
        ssl_context: ssl.SSLContext,
        server_hostname: str | None = None,
        timeout: float | None = None,
    ) -> httpcore.NetworkStream:
        with self._watched():
            self._stream = self._stream.start_tls(ssl_context, server_hostname, timeout)
        return self

    def close(self) -> None:
        self._stream.close()
        self._handle.close()

    def get_extra_info(self, info: str) -> Any:
        return self._stream.get_extra_info(info)

    @contextmanager
    def _watched(self) -> Iterator[None]:
        deadline = _deadline.get()
        try:
            with deadline.watching(self._handle) if deadline else nullcontext():
                yield
        except httpcore.WriteError:
            raise  # The other end may have refused the request early, and its answer can be read.
        except BaseException:
            self.close()  # httpcore does not, if the handshake is what failed.
            raise
