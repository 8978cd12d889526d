"""Read many packages, several at once if asked, within their stores' rates and with progress."""

import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Generic, TypeVar

from bagit_hooks.stores.orders import Reader, ReadFacts, Reading, ReadOrder
from bagit_hooks.stores.settings import Store, Throttle
from icat_plugin.base.errors import InconclusiveError, storage_failure

# Bytes done, bytes in all (0 if unknown), and what is being read. It may raise to stop the run.
ReadProgress = Callable[[int, int, str], object]
T = TypeVar("T")


@dataclass(frozen=True)
class ReadTask(Generic[T]):
    """`size` is this read's share of the total. With a `store`, its rate is kept to."""

    subject: T
    order: ReadOrder
    size: int = 0
    store: Store | None = None


class _StoppedError(Exception):
    """Ends a read whose run has ended. It carries whatever the progress callback raised."""


class Batch:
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
        with self._lock:
            self._done += size
            if self._progress:
                self._progress(self._done, self.total and max(self.total, self._done), note)

    def _attempt(self, order: ReadOrder, on_bytes: Callable[[int], None]) -> Reading:
        try:
            return self._read(order, on_bytes)
        except OSError as error:
            return Reading(ReadFacts("failed", str(storage_failure(error))))
        except InconclusiveError as error:
            return Reading(ReadFacts("failed", str(error)))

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
