"""Read packages where they lie: many at once within their stores' rates, and each on its own.

It takes settings from the home, and needs no catalog or key.
"""

import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, Generic, TypeVar

from bagit_hooks import reading as bags
from bagit_hooks.causes import Cause
from bagit_hooks.reading.digests import digest_slices
from bagit_hooks.reading.orders import Fetched, OnBytes, Reader, ReadFacts, Reading, ReadOrder
from bagit_hooks.reading.results import FileTable, Row
from bagit_hooks.stores.backends import backend_for
from bagit_hooks.stores.settings import Store, Throttle
from icat_plugin.base.errors import InconclusiveError, NotFoundError, UsageError, storage_failure
from icat_plugin.base.home import Home

# Bytes done, bytes in all (0 if unknown), and what is being read. It may raise to stop the run.
ReadProgress = Callable[[int, int, str], object]
T = TypeVar("T")


@dataclass(frozen=True)
class ReadTask(Generic[T]):
    """One read in a batch, and the `subject` that its reading is handed back with.

    `size` is this read's share of the total. With a `store`, its rate is kept to.
    """

    subject: T
    order: ReadOrder
    size: int = 0
    store: Store | None = None


class _StoppedError(Exception):
    """Ends a read whose run has ended. It carries whatever the progress callback raised."""


class Batch:
    """A run of reads that share one count of progress and their stores' rates."""

    def __init__(
        self, read: Reader, total: int = 0, progress: ReadProgress | None = None, parallel: int = 1
    ) -> None:
        self._read = read
        self.total = total
        self._progress = progress
        self._parallel = parallel
        self._done = 0
        self._throttle = Throttle()
        self._lock = threading.Lock()
        self._is_over = False

    def read_each(self, tasks: Iterable[ReadTask[T]]) -> Generator[tuple[T, Reading], None, None]:
        """Readings as they finish. A task is drawn, in this thread, only when it can start."""
        if self._parallel > 1:
            yield from self._read_in_threads(iter(tasks))
        else:
            yield from ((task.subject, self.read(task)) for task in tasks)

    def read(self, task: ReadTask[T]) -> Reading:
        """Do one read in this thread. A failure of storage is a reading, not an error."""
        left = task.size

        def report(size: int = 0) -> None:
            if self._is_over:
                raise _StoppedError(InconclusiveError("The run has ended."))
            try:
                self.advance(size, task.order.place)
            except Exception as error:
                # Wrapped, so that no reader mistakes it for a fault of the package.
                raise _StoppedError(error) from error

        def on_bytes(size: int) -> None:
            nonlocal left
            counted = min(size, left) if task.size else size
            left -= counted
            report(counted)
            if task.store:
                self._throttle.pay(task.store, size, report)

        try:
            report()
            reading = self._attempt(task.order, on_bytes)
            report(max(left, 0))
        except _StoppedError as stopped:
            raise stopped.args[0] from None
        return reading

    def advance(self, size: int, note: str) -> None:
        """Count bytes as done, and tell the progress callback."""
        with self._lock:
            self._done += size
            if self._progress:
                self._progress(self._done, self.total and max(self.total, self._done), note)

    def _attempt(self, order: ReadOrder, on_bytes: Callable[[int], None]) -> Reading:
        try:
            return self._read(order, on_bytes)
        except OSError as error:
            return Reading(ReadFacts.failed(storage_failure(error)))
        except InconclusiveError as error:
            return Reading(ReadFacts.failed(error))

    def _read_in_threads(self, tasks: Iterator[ReadTask[T]]) -> Iterator[tuple[T, Reading]]:
        from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

        running: dict[Future[Reading], T] = {}
        with ThreadPoolExecutor(self._parallel) as threads:
            try:
                while True:
                    for task in islice(tasks, self._parallel - len(running)):
                        running[threads.submit(self.read, task)] = task.subject
                    if not running:
                        return
                    for future in wait(running, return_when=FIRST_COMPLETED).done:
                        yield running.pop(future), future.result()
            finally:
                self._is_over = bool(running)


def read_place(home: Home, order: ReadOrder, on_bytes: OnBytes) -> Reading:
    """Read the package at one place.

    A package that is absent, unreadable or invalid is an answer here, not an error.
    """
    return local_reader(home)(order, on_bytes)


def local_reader(home: Home) -> Reader:
    """A reader that works in this process, through the backend of each place."""
    return partial(_read, home, bags.ReadingConfig.load(home))


def _read(home: Home, config: bags.ReadingConfig, order: ReadOrder, on_bytes: OnBytes) -> Reading:
    backend = backend_for(order.place)
    try:
        with backend.fetch(home, order.place, on_bytes) as fetched:
            on_read = (lambda _: on_bytes(0)) if fetched.is_spooled else on_bytes
            whole = _read_whole(order, fetched, on_read)
            if whole is not None:
                return whole
            bag = _read_files(order, fetched, on_read, config)
        reading = _describe(bag, order, fetched)
        if not (order.validate and bag.is_complete and not bag.unreadable):
            return reading
        read_again = partial(_read, home, config, on_bytes=on_bytes)
        return backend.cross_check(home, order.place, bag, reading, read_again)
    except NotFoundError as error:
        return Reading(ReadFacts("absent", backend.why_absent(error)))
    except (InconclusiveError, UsageError) as error:
        return Reading(ReadFacts.failed(error))


def _read_whole(order: ReadOrder, fetched: Fetched, on_bytes: OnBytes) -> Reading | None:
    """The short answer, for an archive that is byte for byte the expected one."""
    path = fetched.content
    if not order.archive or fetched.is_generated or not isinstance(path, Path):
        return None
    if not os.path.isfile(path):
        return None
    found = _in_hex(bags.digest_archive(path, tuple(order.archive), progress=on_bytes).digests)
    return Reading(ReadFacts("whole", archive=found)) if found == order.archive else None


def _read_files(
    order: ReadOrder, fetched: Fetched, on_bytes: OnBytes, config: bags.ReadingConfig
) -> bags.BagReading:
    options: dict[str, Any] = {
        "validate": order.validate,
        "algorithms": order.algorithms,
        "progress": on_bytes,
        "keep": bags.METS_PATTERN if order.validate else "",
        "config": config,
    }
    if isinstance(fetched.content, Path):
        return bags.read_bag(fetched.content, **options)
    bag = bags.read_stream(fetched.content, order.place, **options)
    # The program that makes a tar on request always ends it properly, if it gets that far.
    bag.is_complete &= not (fetched.is_generated and bag.lacks_end_mark)
    return bag


def _describe(bag: bags.BagReading, order: ReadOrder, fetched: Fetched) -> Reading:
    algorithms = tuple(dict.fromkeys(("sha256", *order.algorithms, *bag.algorithms)))
    facts = ReadFacts(
        "listed",
        algorithms=algorithms,
        archive=_in_hex(bag.archive.digests) if bag.archive and not fetched.is_generated else {},
        is_validated=order.validate,
        is_complete=bag.is_complete,
        faults=tuple(map(str, bag.faults)),
        fault_paths=tuple(fault.path for fault in bag.faults),
        warnings=tuple(map(str, bag.warnings)),
        irregular={remark.path: str(remark) for remark in bag.irregular},
        unreadable={remark.path: str(remark) for remark in bag.unreadable},
        aip_uuid=bag.aip_uuid or "",
        lacks_payload_folder=not bag.has_payload_folder,
    )
    # A limit ends a read too, but leaves the archive with no digest.
    if fetched.is_generated and bag.container == "tar" and bag.archive and not bag.is_complete:
        facts = facts.cut_short(Cause("download-incomplete"))
    if algorithms == bag.algorithms:
        return Reading(facts, bag.files.rows, bag.close)
    return Reading(facts, partial(_reordered, bag.files, algorithms), bag.close)


def _reordered(table: FileTable, algorithms: tuple[str, ...]) -> Iterator[Row]:
    slices = list(map(digest_slices(table.algorithms).__getitem__, algorithms))
    for path, size, digests in table.rows():
        yield path, size, b"".join([digests[at] for at in slices])


def _in_hex(digests: dict[str, bytes]) -> dict[str, str]:
    return {name: digest.hex() for name, digest in digests.items()}
