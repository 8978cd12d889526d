"""Hold a whole exchange with Redis to one deadline, and leave nothing running after it.

A socket's time-out covers neither the name lookup nor a server that answers byte by byte.
"""

import ipaddress
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import redis
from kombu.transport import redis as transport

# Where Python is embedded, as in uWSGI, `sys.executable` is another program.
_PYTHON = Path(sys.exec_prefix, "bin", "python{}.{}".format(*sys.version_info))
_LOOKUP = """
import socket, sys
for *_, address in socket.getaddrinfo(sys.argv[1], None, type=socket.SOCK_STREAM):
    print(address[0])
"""


@contextmanager
def transport_until(deadline: float) -> Iterator[type[transport.Transport]]:
    """A Kombu transport whose connections are cut when `time.monotonic()` reaches `deadline`."""
    with ExitStack() as cleanup:

        class Plain(redis.Connection):
            """A connection that is made by the deadline, and cut at it."""

            def _connect(self) -> socket.socket:
                connected = _connect(self.host, self.port, deadline)
                cleanup.enter_context(_cut_at(deadline, connected))
                return connected

        class Encrypted(redis.SSLConnection, Plain):
            """Wraps the socket that `Plain` makes, and checks the certificate as usual."""

        class TimedChannel(transport.Channel):
            """Makes its connections with the two classes above."""

            connection_class = Plain
            connection_class_ssl = Encrypted

        yield type("Transport", (transport.Transport,), {"Channel": TimedChannel})


def _connect(host: str, port: int, deadline: float) -> socket.socket:
    failure = OSError(f"{host} was not found")
    for address in _addresses(host, deadline):
        try:
            return socket.create_connection((address, port), _time_left(deadline))
        except OSError as error:
            failure = error
    raise failure


def _addresses(host: str, deadline: float) -> list[str]:
    """Look a name up in a child process, which can be ended where a thread cannot."""
    with suppress(ValueError):
        return [str(ipaddress.ip_address(host))]
    try:
        return subprocess.run(
            [_PYTHON, "-I", "-S", "-c", _LOOKUP, host],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=_time_left(deadline),
        ).stdout.split()
    except subprocess.TimeoutExpired:
        raise TimeoutError(f"{host} was not found in time") from None


@contextmanager
def _cut_at(deadline: float, connected: socket.socket) -> Iterator[None]:
    # The timer has a descriptor of its own, so it can never touch one that has been reused.
    with connected.dup() as held:

        def cut() -> None:
            with suppress(OSError):
                held.shutdown(socket.SHUT_RDWR)

        timer = threading.Timer(deadline - time.monotonic(), cut)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()


def _time_left(deadline: float) -> float:
    left = deadline - time.monotonic()
    if left <= 0:
        raise TimeoutError("timed out")
    return left
