"""Threads and helper processes, which both work inside a Celery task."""

import contextlib
import io
import marshal
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue
from typing import NoReturn, TypeVar, cast

from bagit_hooks.reading import small_files
from bagit_hooks.reading.results import Progress

T = TypeVar("T")


class _CancelledError(Exception):
    pass


class Workers:
    """Runs tasks in threads, but results and progress are handled by the thread that owns it."""

    def __init__(self, count: int, progress: Progress) -> None:
        self._threads = ThreadPoolExecutor(count, "icat-read")
        self._most_tasks = 2 * count
        self._tasks = 0
        self._progress = progress
        self._events: SimpleQueue[Callable[[], object]] = SimpleQueue()
        # Tasks may run only this far ahead of `progress`, so that it can slow them down.
        self._reports = threading.Semaphore(2 * count)
        self._is_closed = False

    @property
    def is_busy(self) -> bool:
        return self._tasks > 0

    def submit(self, task: Callable[[], T], then: Callable[[T], object]) -> None:
        while self._tasks >= self._most_tasks:
            self.handle_event()
        self._tasks += 1
        self._threads.submit(self._run, task, then)

    def handle_event(self) -> None:
        """Wait for one result or report, and pass it on."""
        self._events.get()()

    def report(self, count: int) -> None:
        """For tasks: tell of bytes read."""
        if self._is_closed:
            raise _CancelledError
        self._reports.acquire()
        self._events.put(partial(self._pass_on_report, count))

    def close(self) -> None:
        self._is_closed = True
        self._reports.release(self._most_tasks)
        self._threads.shutdown(cancel_futures=True)

    def _run(self, task: Callable[[], T], then: Callable[[T], object]) -> None:
        try:
            self._events.put(partial(self._finish, then, task()))
        except BaseException as error:  # noqa: BLE001 - raised again in the owner's thread
            self._events.put(partial(_raise, error))

    def _finish(self, then: Callable[[T], object], result: T) -> None:
        self._tasks -= 1
        then(result)

    def _pass_on_report(self, count: int) -> None:
        self._progress(count)
        self._reports.release()


def _raise(error: BaseException) -> NoReturn:
    raise error


class Helpers:
    """A process for each thread that asks. They only add speed: if one fails, the thread works."""

    def __init__(self, base: int, algorithms: tuple[str, ...]) -> None:
        self._base = base
        self._algorithms = algorithms
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        # Where Python is embedded, sys.executable is the host program or nothing.
        self._can_start = os.path.basename(sys.executable or "").lower().startswith("python")

    def hash_small_files(self, paths: list[bytes]) -> small_files.Batch:
        if self._can_start:
            try:
                return self._ask(self._own_process(), paths)
            except (OSError, EOFError, ValueError):
                self._can_start = False
        return small_files.hash_small_files(self._base, paths, self._algorithms)

    def close(self) -> None:
        for process in self._processes.values():
            with contextlib.suppress(BrokenPipeError), process:
                process.kill()

    def _own_process(self) -> subprocess.Popen[bytes]:
        thread = threading.get_ident()
        if thread not in self._processes:
            program = [sys.executable, "-I", "-S", small_files.__file__]
            self._processes[thread] = subprocess.Popen(
                [*program, str(self._base), *self._algorithms],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                pass_fds=[self._base],
            )
        return self._processes[thread]

    @staticmethod
    def _ask(process: subprocess.Popen[bytes], paths: list[bytes]) -> small_files.Batch:
        small_files.send(cast(io.BufferedWriter, process.stdin), paths)
        reply = marshal.load(cast(io.BufferedReader, process.stdout))
        return cast(small_files.Batch, marshal.loads(reply))
