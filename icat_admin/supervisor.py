"""Keep the workers of `icat serve` running, and end them with it."""

import json
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from icat_plugin.base.home import Home
from icat_plugin.jobs.kind import Queue
from icat_plugin.jobs.table import Jobs
from tasks.repeating import repeat

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.5
_RESTART_SECONDS = 5  # A worker that cannot start is tried no more often than this.
_STOP_SECONDS = 5


class _Worker:
    """One worker process that `serve` keeps running."""

    def __init__(self, home: Home, queues: Sequence[Queue], is_needed: Callable[[], bool]) -> None:
        # With -P, a tasks.py in the working directory cannot stand in for ours.
        self._command = [sys.executable, "-P", "-m", "icat_admin", "worker", "--supervised"]
        self._command += [f"--home={home.path}", *(f"--queue={queue}" for queue in queues)]
        self._home = home
        self._is_needed = is_needed
        self._process: subprocess.Popen[bytes] | None = None
        self._next_start = 0.0

    def keep_running(self) -> None:
        if self._process and self._process.poll() is not None:
            log.warning("A worker ended with status %d; starting another.", self._process.poll())
            self.finish(time.monotonic())
        if not self._process and time.monotonic() >= self._next_start and self._is_needed():
            self._next_start = time.monotonic() + _RESTART_SECONDS
            # The worker ends when this pipe closes, so not even kill -9 leaves it behind.
            self._process = subprocess.Popen(self._command, stdin=subprocess.PIPE, bufsize=0)
            assert self._process.stdin
            with suppress(BrokenPipeError):
                self._process.stdin.write(json.dumps(self._home.settings_text).encode() + b"\n")

    def ask_to_stop(self) -> None:
        if self._process:
            self._process.terminate()

    def finish(self, deadline: float) -> None:
        process, self._process = self._process, None
        if process:
            with process:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(max(deadline - time.monotonic(), 0))
                process.kill()


@contextmanager
def supervised_workers(home: Home) -> Iterator[None]:
    """Keep workers running for the length of the block.

    Bulk work, once there is any, gets a process of its own, so that it cannot slow a seal.
    """
    jobs = Jobs(home)
    workers = [
        _Worker(home, [Queue.SEALS, Queue.INGEST], lambda: True),
        _Worker(
            home, [Queue.BULK], lambda: jobs.has_due(Queue.BULK) or bool(jobs.leases(Queue.BULK))
        ),
    ]

    def look() -> None:
        for worker in workers:
            worker.keep_running()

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

    Returns the text of the supervisor's last good settings, which it sends first.
    """
    settings: str | None = json.loads(sys.stdin.buffer.readline() or "null")

    def watch() -> None:
        while os.read(sys.stdin.fileno(), 1):
            pass
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()
    return settings
