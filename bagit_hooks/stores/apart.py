"""Do work on a store in a reader: another process, which can be abandoned if it hangs.

A call that hangs in the kernel cannot be interrupted, and can keep its process from ever ending.
So whatever must go on never touches a store itself. A reader takes requests in order. For each it
sends counts of bytes as signs of life, then the items of its answer, and then an end.
"""

import contextlib
import gc
import io
import os
import pickle
import select
import signal
import socket
import struct
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from bagit_hooks.causes import CodedError, because
from bagit_hooks.reading.orders import OnBytes
from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home
from icat_plugin.base.times import BackOff
from icat_plugin.base.units import format_duration

T = TypeVar("T")
# Answers a request, and reports bytes as it goes. It must be fit to pickle, unless it is to run
# in a thread.
Work = Callable[[Any, OnBytes], Iterable[Any]]

TICK_SECONDS = 0.25
_REPORT_SECONDS = 0.1
_START_SECONDS = 120
_END_SECONDS = 0.25
_BUFFER_BYTES = 256 << 10
_LENGTH = struct.Struct(">I")
_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import _main; _main()"
# Killed, but still in the kernel. They are reaped once it lets them go. Each is listed with
# the topic of its question and the time at which it was left.
_stuck: dict[int, tuple[object, float]] = {}
# Each stuck reader holds memory, so a question that has left several is asked ever less often.
_WHILE_STUCK = BackOff(first=60, longest=6 * 3600)


class Kind(IntEnum):
    """What a message from a reader carries."""

    BYTES = 0
    ITEM = 1
    END = 2
    ERROR = 3


class ReaderLostError(CodedError):
    """A reader hung or died, so its request has no answer."""


class Apart:
    """One reader, as its owner sees it.

    With `in_thread`, and wherever no process can be started, it is a thread. That can be abandoned
    too, but not ended.
    """

    def __init__(self, work: Work, *, in_thread: bool = False, topic: object = None) -> None:
        self._topic = topic
        self._socket, theirs = socket.socketpair()
        self._received = bytearray()
        self._pid = 0
        self._is_up = False
        self._has_ended = False
        self._silence = 0.0
        self._looked = time.monotonic()
        _reap_stuck()
        if not in_thread:
            with contextlib.suppress(OSError):
                self._pid = self._start_process(work, theirs)
        if self._pid:
            theirs.close()
        else:
            threading.Thread(target=_serve, args=(theirs, work), daemon=True).start()

    def fileno(self) -> int:
        """The descriptor to wait on."""
        return self._socket.fileno()

    def send(self, requests: Iterable[object]) -> None:
        """Queue requests. If the reader has died, `require_life` will say so."""
        with contextlib.suppress(OSError):
            self._socket.sendall(b"".join([_frame(pickle.dumps(one)) for one in requests]))

    def receive(self) -> list[tuple[int, Any]]:
        """The kind and content of each message that has arrived. It never waits."""
        try:
            data = self._socket.recv(_BUFFER_BYTES, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return []
        except OSError:
            data = b""
        self._has_ended, self._is_up = not data, True
        self.restart_clock()
        received, messages, at = self._received, [], 0
        received += data
        while (start := at + _LENGTH.size) <= len(received):
            end = start + _LENGTH.unpack_from(received, at)[0]
            if end > len(received):
                break
            messages.append(pickle.loads(received[start:end]))
            at = end
        del received[:at]
        return messages

    def restart_clock(self) -> None:
        """Count its silence from now, as when it is given work after a rest."""
        self._silence, self._looked = 0.0, time.monotonic()

    def require_life(self, timeout: float) -> None:
        """Raise ReaderLostError, and close the reader, if it has died or been silent too long."""
        if self._has_ended:
            raise ReaderLostError(because("reader-died", how=self.close()))
        now = time.monotonic()
        # Time for which the owner was suspended does not count: the reader may have been too.
        self._silence += min(now - self._looked, 4 * TICK_SECONDS)
        self._looked = now
        if self._silence > (timeout if self._is_up else max(timeout, _START_SECONDS)):
            self.close()
            raise ReaderLostError(because("read-stalled", time=format_duration(timeout)))

    def kill(self) -> None:
        """End it and all that it has started, without waiting."""
        if self._pid:
            for kill in (os.kill, os.killpg):
                with contextlib.suppress(OSError):
                    kill(self._pid, signal.SIGKILL)

    def close(self) -> str:
        """End it, and say how it ended. One that is stuck in the kernel is left behind."""
        self.kill()
        self._socket.close()
        pid, self._pid, status = self._pid, 0, None
        give_up = time.monotonic() + _END_SECONDS
        while pid and (status := _reap(pid)) is None and time.monotonic() < give_up:
            time.sleep(0.001)
        if pid and status is None:
            _stuck[pid] = self._topic, time.monotonic()
        return f"by signal {-status}" if status and status < 0 else "unexpectedly"

    def _start_process(self, work: Work, theirs: socket.socket) -> int:
        if _is_alone():
            return os.fork() or _become_reader(theirs, work)
        # Where Python is embedded, sys.executable is the host program or nothing.
        if not os.path.basename(sys.executable or "").lower().startswith("python"):
            return 0
        pickler = pickle.Pickler(pickled := io.BytesIO())
        pickler.dispatch_table = {Home: lambda home: (_home_at, (home.path, home.settings_text))}
        pickler.dump(work)
        pid = os.posix_spawn(
            sys.executable,
            [sys.executable, "-P", "-c", _PROGRAM, *map(os.path.abspath, sys.path)],
            os.environ,
            file_actions=[
                (os.POSIX_SPAWN_DUP2, theirs.fileno(), 0),
                *((os.POSIX_SPAWN_OPEN, output, os.devnull, os.O_WRONLY, 0) for output in (1, 2)),
            ],
            setpgroup=0,
        )
        theirs.close()
        with contextlib.suppress(OSError):
            self._socket.sendall(_frame(pickled.getvalue()))
        return pid


def wait_for_any(readers: Iterable[Apart], seconds: float = TICK_SECONDS) -> set[int]:
    """Wait until some readers have sent something, or for so long. Returns their descriptors."""
    poll = select.poll()
    for reader in readers:
        poll.register(reader, select.POLLIN)
    return {descriptor for descriptor, _ in poll.poll(seconds * 1000)}


def ask_apart(
    question: Callable[[OnBytes], Iterable[T]],
    timeout: float,
    topic: object,
    *,
    in_thread: bool = False,
    while_waiting: Callable[[], object] = lambda: None,
) -> Iterator[T]:
    """What `question` yields in a reader of its own. It may call its argument as a sign of life.

    Raises what the question raises, and ReaderLostError if it is silent for `timeout` seconds.
    That comes at once, for a while, if earlier questions on the same `topic` are still stuck.
    """
    _reap_stuck()
    left = [when for about, when in list(_stuck.values()) if about == topic]
    if len(left) > 1 and time.monotonic() - max(left) < _WHILE_STUCK.pause_after(len(left) - 1):
        raise ReaderLostError(because("read-stalled", time=format_duration(timeout)))
    apart = Apart(partial(_ask, question), in_thread=in_thread, topic=topic)
    with contextlib.closing(apart) as reader:
        reader.send([None])
        yield from _answer(reader, timeout, while_waiting)


class Caller:
    """Makes many short calls in one reader, which starts with the first and ends with this."""

    def __init__(self, home: Home, *, in_thread: bool = False) -> None:
        self._start = partial(Apart, partial(_call, home), in_thread=in_thread)
        self._reader: Apart | None = None

    def call(self, timeout: float, function: Callable[..., T], *arguments: object) -> T:
        """`function(home, *arguments)`. Raises what that does, or else ReaderLostError."""
        if self._reader is None:
            self._reader = self._start()
            weakref.finalize(self, self._reader.close)
        self._reader.restart_clock()
        self._reader.send([(function, arguments)])
        try:
            result: T
            (result,) = _answer(self._reader, timeout, lambda: None)
        except ReaderLostError:
            self._reader = None
            raise
        return result


def _answer(reader: Apart, timeout: float, while_waiting: Callable[[], object]) -> Iterator[Any]:
    while True:
        wait_for_any([reader])
        for kind, content in reader.receive():
            if kind == Kind.END:
                return
            if kind == Kind.ERROR:
                raise content
            if kind == Kind.ITEM:
                yield content
        while_waiting()
        reader.require_life(timeout)


def _ask(question: Callable[[OnBytes], Iterable[T]], _: None, on_bytes: OnBytes) -> Iterable[T]:
    return question(on_bytes)


def _call(home: Home, request: tuple[Callable[..., T], tuple[object, ...]], _: OnBytes) -> list[T]:
    function, arguments = request
    return [function(home, *arguments)]


def _reap_stuck() -> None:
    for pid in list(_stuck):
        _reap(pid)


def _reap(pid: int) -> int | None:
    """The exit code of a child that has ended, or None."""
    try:
        ended, status = os.waitpid(pid, os.WNOHANG)
    except ChildProcessError:
        ended, status = pid, 0
    if not ended:
        return None
    _stuck.pop(pid, None)
    return os.waitstatus_to_exitcode(status)


def _frame(data: bytes) -> bytes:
    return _LENGTH.pack(len(data)) + data


def _is_alone() -> bool:
    """Whether this process has one thread. Only then is it safe to fork, which is far quicker."""
    try:
        return len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False


def _home_at(path: Path, settings: str | None) -> Home:
    return Home(path).with_settings(settings)


# The reader's side.


class _Abandoned(BaseException):
    """The owner has gone. Not an `Exception`, so that no read takes it for a fault of storage."""


class _Outbox:
    """Sends a reader's messages in few calls, and a sign of life whenever there is progress."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._held = bytearray()
        self._bytes = 0
        self._next_report = 0.0

    def on_bytes(self, size: int) -> None:
        self._bytes += size
        if time.monotonic() >= self._next_report:
            self._flush(Kind.BYTES, self._bytes)

    def answer(self, work: Work, request: object) -> None:
        try:
            for item in work(request, self.on_bytes):
                self._held += _frame(pickle.dumps((int(Kind.ITEM), item)))
                if len(self._held) >= _BUFFER_BYTES:
                    self._flush(Kind.BYTES, self._bytes)
        except _Abandoned:
            raise
        except BaseException as error:  # noqa: BLE001 - the owner decides what it means
            self._flush(Kind.ERROR, _fit_to_send(error))
        else:
            self._flush(Kind.END, self._bytes)

    def _flush(self, kind: Kind, content: object) -> None:
        try:
            self._connection.sendall(self._held + _frame(pickle.dumps((int(kind), content))))
        except OSError:
            raise _Abandoned from None
        self._held.clear()
        self._bytes, self._next_report = 0, time.monotonic() + _REPORT_SECONDS


def _fit_to_send(error: BaseException) -> BaseException:
    with contextlib.suppress(Exception):
        pickle.loads(pickle.dumps(error))
        return error
    if isinstance(error, IcatError):
        return CodedError(because("read-failed", message=error.message, hint=error.hint))
    return RuntimeError(repr(error))


def _serve(connection: socket.socket, work: Work | None) -> None:
    """Answer requests until the owner goes. With no `work`, the first message brings it."""
    outbox = _Outbox(connection)
    with connection, connection.makefile("rb") as inbox, contextlib.suppress(_Abandoned, OSError):
        requests = _requests(inbox)
        work = work or next(requests)
        outbox.on_bytes(0)
        for request in requests:
            outbox.answer(work, request)


def _requests(inbox: io.BufferedReader) -> Iterator[Any]:
    while length := inbox.read(_LENGTH.size):
        yield pickle.loads(inbox.read(_LENGTH.unpack(length)[0]))


def _become_reader(connection: socket.socket, work: Work) -> NoReturn:
    """In a forked child: let go of all that is the parent's, its locks above all, and serve."""
    try:
        gc.freeze()  # Or a collection would copy all the memory that it shares with its parent.
        os.setpgid(0, 0)
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        # Replaced, not closed: an object of the parent's must not come to own a new file's number.
        nothing = os.open(os.devnull, os.O_RDWR)
        for descriptor in set(map(int, os.listdir("/proc/self/fd"))) - {nothing}:
            if descriptor != connection.fileno():
                os.dup2(nothing, descriptor, inheritable=descriptor <= 2)
        _serve(connection, work)
    finally:
        os._exit(0)


def _main() -> None:
    connection = socket.socket(fileno=os.dup(0))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    _serve(connection, None)
