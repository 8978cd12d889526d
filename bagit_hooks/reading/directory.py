"""Hash every file of a bag that is a directory, with threads and helper processes."""

import contextlib
import io
import marshal
import os
import stat
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from queue import SimpleQueue
from typing import TYPE_CHECKING, NoReturn, TypeVar, cast

from bagit_hooks.reading import names, small_files
from bagit_hooks.reading.digests import Hasher
from bagit_hooks.reading.request import LimitCounter, LimitError, ReadRequest, oversized_tag_file
from bagit_hooks.reading.results import (
    BagReading,
    BagRemark,
    FileTable,
    Progress,
    Row,
    encode_path,
)
from bagit_hooks.reading.small_files import FileBatch, hash_small_files
from bagit_hooks.reading.spill import Span
from bagit_hooks.reading.storage import OpenFile, ReadError, list_folder, open_base, unreadable

if TYPE_CHECKING:
    from subprocess import Popen

T = TypeVar("T")
_BATCH_FILES = 256
# About what can be hashed in the time that a helper process takes to start.
_FILES_BEFORE_HELPERS = 1000
# A folder with more names than this is not held in memory, but listed when its turn comes.
_MOST_LISTED_AHEAD = 1000


def read_directory(path: Path, request: ReadRequest) -> BagReading:
    """Hash every file of a bag that is a folder."""
    with ExitStack() as stack:
        base = open_base(path)
        stack.callback(os.close, base)
        try:
            algorithms = request.algorithms_for(name for name, _ in list_folder(base, ""))
        except ReadError as error:
            raise unreadable(path, error.reason) from None
        reading = BagReading("directory", FileTable(algorithms))
        try:
            _DirectoryRead(base, request, reading, stack).run()
        except LimitError as error:
            error.record(reading, request)
        return reading


class _CancelledError(Exception):
    """Ends a task whose workers were closed."""


class Workers:
    """Runs tasks in threads, but results and progress are handled by the thread that owns it."""

    def __init__(self, count: int, streams: int, progress: Progress) -> None:
        self._threads = ThreadPoolExecutor(count, "icat-read")
        self._most_tasks = 2 * count
        self._tasks = 0
        self._progress = progress
        self._events: SimpleQueue[Callable[[], object]] = SimpleQueue()
        # Tasks may run only this far ahead of `progress`, so that it can slow them down.
        self._reports = threading.Semaphore(2 * streams)
        self._is_closed = False

    @property
    def is_busy(self) -> bool:
        """Whether any task's result is still to be handled."""
        return self._tasks > 0

    def submit(self, task: Callable[[], T], then: Callable[[T], object]) -> None:
        """Run a task on a thread, for `then` to take its result. Waits while too many run."""
        while self._tasks >= self._most_tasks:
            self.handle_event()
        self._tasks += 1
        self._threads.submit(self._run, task, then)

    def start(self, task: Callable[[], T]) -> Future[T]:
        """Run a task that reports nothing on a thread, for the caller to wait for."""
        return self._threads.submit(task)

    def handle_event(self) -> None:
        """Wait for one result or report, and pass it on."""
        self._events.get()()

    def report(self, count: int) -> None:
        """Tell the owning thread of bytes that a task has read."""
        if self._is_closed:
            raise _CancelledError
        self._reports.acquire()
        self._events.put(partial(self._pass_on_report, count))

    def close(self) -> None:
        """Cancel the tasks that have not started, and wait for the threads to end."""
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
    """The helper processes that hash small files.

    A process for each thread that asks. They only add speed: if one fails, the thread works.
    """

    def __init__(self, base: int, algorithms: tuple[str, ...]) -> None:
        self._base = base
        self._algorithms = algorithms
        self._processes: dict[int, Popen[bytes]] = {}
        # Where Python is embedded, sys.executable is the host program or nothing.
        self._can_start = os.path.basename(sys.executable or "").lower().startswith("python")

    def hash_small_files(self, paths: list[bytes]) -> small_files.FileBatch:
        """Hash a batch in this thread's helper process, or here if none can run."""
        if self._can_start:
            try:
                return self._ask(self._own_process(), paths)
            except (OSError, EOFError, ValueError):
                self._can_start = False
        return small_files.hash_small_files(self._base, paths, self._algorithms)

    def close(self) -> None:
        """End the helper processes."""
        for process in self._processes.values():
            with contextlib.suppress(BrokenPipeError), process:
                process.kill()

    def _own_process(self) -> "Popen[bytes]":
        import subprocess  # Slow to import, and only a bag of many files needs it.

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
    def _ask(process: "Popen[bytes]", paths: list[bytes]) -> small_files.FileBatch:
        small_files.send(cast(io.BufferedWriter, process.stdin), paths)
        reply = marshal.load(cast(io.BufferedReader, process.stdout))
        return cast(small_files.FileBatch, marshal.loads(reply))


class _DirectoryRead:
    """Small files go in batches, to helper processes if there are many; large ones to threads.

    On a slow store each small file and each folder gets a thread, since they all only wait.
    Threads and processes are set up only if the bag turns out to need them.
    """

    def __init__(
        self, base: int, request: ReadRequest, reading: BagReading, stack: ExitStack
    ) -> None:
        self._base = base
        self._request = request
        self._reading = reading
        self._stack = stack
        self._tally = LimitCounter(request.config.limits)
        self._large_files: list[bytes] = []
        self._streams = 0
        self._worker_count = request.config.workers
        self._calls = request.config.calls
        self._listings: dict[str, Future[list[tuple[str, int]]]] = {}

    def run(self) -> None:
        with closing(self._walk()) as paths:
            while batch := list(islice(paths, 1 if self._calls > 1 else _BATCH_FILES)):
                self._hash_batch(batch)
                self._start_large_files()
                # With one worker, as on tape, small files are not read beside a large one either.
                while self._worker_count == 1 and self._streams:
                    self._workers.handle_event()
        while "_workers" in vars(self) and self._workers.is_busy:
            self._workers.handle_event()
            self._start_large_files()

    @cached_property
    def _workers(self) -> Workers:
        # In this order, so that the workers end before what they use.
        self._helpers = Helpers(self._base, self._reading.algorithms)
        self._stack.callback(self._helpers.close)
        self._hash_threads = None
        if len(self._reading.algorithms) > 1 and self._worker_count > 1:
            self._hash_threads = self._stack.enter_context(ThreadPoolExecutor(self._worker_count))
        count = self._calls if self._calls > 1 else self._worker_count
        workers = Workers(count, self._worker_count, self._request.progress)
        return self._stack.enter_context(closing(workers))

    def _hash_batch(self, batch: list[bytes]) -> None:
        hash_here = partial(hash_small_files, self._base, batch, self._reading.algorithms)
        if self._calls > 1:
            self._workers.submit(hash_here, self._take_batch)
        elif self._tally.files > _FILES_BEFORE_HELPERS and self._worker_count > 1:
            self._workers.submit(lambda: self._helpers.hash_small_files(batch), self._take_batch)
        else:
            self._take_batch(hash_here())

    def _walk(self) -> Generator[bytes, None, None]:
        """The files that are still to be hashed. All else is dealt with on the way."""
        folders = [""]
        while folders:
            folder = folders.pop()
            if self._calls > 1:
                self._list_ahead(folders[-self._calls :])
            try:
                yield from self._walk_folder(folder, folders)
            except ReadError as error:
                self._reading.unreadable.append(error.remark)
            # Listing is progress too, or a tree of many folders could seem to hang.
            self._request.progress(0)

    def _list_ahead(self, folders: list[str]) -> None:
        for folder in reversed(folders):
            if folder not in self._listings and len(self._listings) < 4 * self._calls:
                self._listings[folder] = self._workers.start(partial(self._first_names, folder))

    def _first_names(self, folder: str) -> list[tuple[str, int]]:
        with closing(list_folder(self._base, folder)) as listed:
            return list(islice(listed, _MOST_LISTED_AHEAD))

    def _listing(self, folder: str) -> Iterable[tuple[str, int]]:
        ahead = self._listings.pop(folder, None)
        # One that has not started might wait for threads that in turn wait for this one.
        if ahead and not ahead.cancel() and len(listed := ahead.result()) < _MOST_LISTED_AHEAD:
            return listed
        return list_folder(self._base, folder)

    def _walk_folder(self, folder: str, folders: list[str]) -> Iterator[bytes]:
        prefix = f"{folder}/" if folder else ""
        keep, count = self._request.keep, self._tally.count
        may_hold_tags = self._request.validate and not folder
        for name, mode in self._listing(folder):
            path = prefix + name
            count(path, mode == stat.S_IFDIR)
            if mode == stat.S_IFDIR:
                folders.append(path)
                self._reading.has_payload_folder |= path == names.PAYLOAD_FOLDER
            elif mode != stat.S_IFREG:
                self._reading.irregular.append(BagRemark(path, names.why_not_a_file(mode)))
            elif may_hold_tags and names.TAG_FILE.fullmatch(path):
                self._keep(path, is_tag=True)
            elif keep and keep.fullmatch(path):
                self._keep(path, is_tag=False)
            else:
                yield encode_path(path)

    def _take_batch(self, batch: FileBatch) -> None:
        rows, left = batch
        files = self._reading.files
        before = files.total_bytes
        for path, size, digests in rows:
            files.add(path, size, digests)
        self._large_files += left
        self._request.progress(files.total_bytes - before)

    def _start_large_files(self) -> None:
        """Start to hash the large files that wait.

        No more at once than the workers, however many threads a slow store has.
        """
        while self._large_files:
            if self._streams >= self._worker_count:
                self._workers.handle_event()
                continue
            self._streams += 1
            self._workers.submit(partial(self._hash_file, self._large_files.pop()), self._take_file)

    def _hash_file(self, path: bytes) -> Row | BagRemark:
        hasher = Hasher(self._reading.algorithms, self._hash_threads)
        try:
            with OpenFile(self._base, path) as file:
                for chunk in file.chunks(self._workers.report):
                    hasher.update(chunk)
        except ReadError as error:
            return error.remark
        return path, hasher.size, hasher.digests()

    def _take_file(self, result: Row | BagRemark) -> None:
        self._streams -= 1
        if isinstance(result, BagRemark):
            self._reading.unreadable.append(result)
        else:
            self._reading.files.add(*result)

    def _keep(self, path: str, is_tag: bool) -> None:
        hasher = Hasher(self._reading.algorithms)
        kept, limits = self._reading.kept, self._request.config.limits
        start = kept.spool.size
        try:
            with OpenFile(self._base, encode_path(path)) as file:
                if is_tag and file.size > limits.tag_file_size:
                    raise oversized_tag_file(path, limits)
                for chunk in file.chunks(self._request.progress):
                    hasher.update(chunk)
                    kept.spool.append(chunk)
        except ReadError as error:
            self._reading.unreadable.append(error.remark)
        else:
            kept.spans[path] = Span(start, kept.spool.size)
            self._reading.files.add(encode_path(path), hasher.size, hasher.digests())
