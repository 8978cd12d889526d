"""Keep the workers of `icat serve` running, and end them with it.

A worker's standard input is a socket. The supervisor sends one line on it, with the settings and
the last worker's lulls. When the supervisor closes its side, the worker answers with its own lulls
and ends. So not even kill -9 leaves a worker behind, and the lulls never lie in the home.
"""

import json
import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from icat_plugin.base.home import Home
from icat_plugin.jobs.kind import Queue
from tasks.engine.runner import Runner
from tasks.kinds.auditing import pack_lulls, unpack_lulls
from tasks.repeating import repeat
from tasks.settings import job_settings

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.5
_RESTART_SECONDS = 5  # A worker that cannot start is tried no more often than this.
_STOP_SECONDS = 5
_IDLE_SWEEPS = 60  # Counted in `jobs.sweep`, so a minute by default.


class _Worker:
    """One worker process that `serve` keeps running."""

    def __init__(self, home: Home, queues: Sequence[Queue]) -> None:
        # With -P, a tasks.py in the working directory cannot stand in for ours.
        self._command = [sys.executable, "-P", "-m", "icat_admin", "worker", "--supervised"]
        self._command += [f"--home={home.path}", *(f"--queue={queue}" for queue in queues)]
        self._home = home
        self._process: subprocess.Popen[bytes] | None = None
        self._socket: socket.socket
        self._lulls = ""
        self._next_start = 0.0

    def look(self) -> None:
        """Start the worker, unless it is running."""
        if not self._is_running():
            self._start()

    def ask_to_stop(self) -> None:
        if self._process:
            self._process.terminate()

    def finish(self, deadline: float) -> None:
        process, self._process = self._process, None
        if process:
            with process, self._socket:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(max(deadline - time.monotonic(), 0))
                process.kill()

    def _is_running(self) -> bool:
        if self._process and self._process.poll() is not None:
            log.warning("A worker ended with status %d.", self._process.poll())
            self.finish(time.monotonic())
        return self._process is not None

    def _start(self) -> None:
        if time.monotonic() < self._next_start:
            return
        self._next_start = time.monotonic() + _RESTART_SECONDS
        self._socket, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(self._command, stdin=theirs.fileno())
        lulls, self._lulls = self._lulls, ""
        with suppress(ConnectionError):
            self._socket.sendall(json.dumps([self._home.settings_text, lulls]).encode() + b"\n")


class _BulkWorker(_Worker):
    """The worker for bulk jobs. It ends when it is idle, to give back the memory that they took."""

    def __init__(self, home: Home) -> None:
        super().__init__(home, [Queue.BULK])
        self._runner = Runner(home)
        self._idle_seconds = job_settings(home).sweep * _IDLE_SWEEPS
        self._needed_at = time.monotonic()

    def look(self) -> None:
        """Start the worker if it has work, and end it if it has had none for a while."""
        jobs = self._runner.jobs
        if jobs.has_due(Queue.BULK) or jobs.leases(Queue.BULK):
            self._needed_at = time.monotonic()
            super().look()
        elif self._is_running() and time.monotonic() - self._needed_at >= self._idle_seconds:
            with self._runner.holding_every_slot(Queue.BULK) as is_idle:
                if is_idle:
                    self._end()

    def _end(self) -> None:
        with suppress(OSError), self._socket.makefile(errors="replace") as answer:
            self._socket.settimeout(_STOP_SECONDS)
            self._socket.shutdown(socket.SHUT_WR)
            self._lulls = answer.readline()
        self.finish(time.monotonic() + _STOP_SECONDS)
        self._next_start = 0.0


@contextmanager
def supervised_workers(home: Home) -> Iterator[None]:
    """Keep workers running for the length of the block.

    Bulk work gets a process of its own, so that it cannot slow a seal.
    """
    workers = [_Worker(home, [Queue.SEALS, Queue.INGEST]), _BulkWorker(home)]

    def look() -> None:
        for worker in workers:
            worker.look()

    stopping = threading.Event()
    watcher = threading.Thread(target=repeat, args=(look, _LOOK_SECONDS, stopping))
    watcher.start()
    try:
        yield
    finally:
        stopping.set()
        watcher.join()
        for worker in workers:
            worker.ask_to_stop()
        deadline = time.monotonic() + _STOP_SECONDS
        for worker in workers:
            worker.finish(deadline)


def follow_supervisor() -> str | None:
    """For the worker to call: stop when the supervisor's end of standard input closes.

    Returns the text of the supervisor's last good settings.
    """
    given: tuple[str | None, str] = json.loads(sys.stdin.buffer.readline() or '[null, ""]')
    settings, lulls = given
    unpack_lulls(lulls)

    def watch() -> None:
        try:
            with suppress(OSError):
                while os.read(sys.stdin.fileno(), 1):
                    pass
                os.write(sys.stdin.fileno(), pack_lulls().encode() + b"\n")
        finally:
            os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()
    return settings
