"""Read packages where they lie: many at once in their stores' lanes, or each on its own.

It takes settings from the home, and needs no catalog or key.
"""

import os
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

from msgspec.structs import replace

from bagit_hooks import reading as bags
from bagit_hooks.causes import Cause
from bagit_hooks.reading.archives.sources import SeekableFile
from bagit_hooks.reading.digests import digest_slices
from bagit_hooks.reading.orders import Fetched, OnBytes, Reader, ReadFacts, Reading, ReadOrder
from bagit_hooks.reading.remote import RemoteFolder
from bagit_hooks.reading.results import FileTable, Row
from bagit_hooks.stores import wire
from bagit_hooks.stores.apart import TICK_SECONDS, Apart, wait_for_any
from bagit_hooks.stores.backends import Backend, backend_for
from bagit_hooks.stores.lanes import SLOW_SECONDS, Lane, Pace, Read, Request
from bagit_hooks.stores.lanes import ReadTask as ReadTask
from bagit_hooks.stores.settings import Store, Stores, Throttle
from icat_plugin.base.errors import InconclusiveError, NotFoundError, UsageError, storage_failure
from icat_plugin.base.home import Home

# Bytes done, bytes in all (0 if unknown), and what is being read. It may raise to stop the run.
ReadProgress = Callable[[int, int, str], object]
T = TypeVar("T")

_MOST_HELD = 256
_MEASURE_SECONDS = 10
# About what a call costs the processor. More calls than fit in the latency gain nothing.
_CALL_SECONDS = 0.00004


@dataclass(frozen=True)
class LocalReader:
    """Reads on this machine, through the backend of each place.

    Called, it reads in this process. A `Batch` runs it in reader processes.
    """

    home: Home
    config: bags.ReadingConfig

    def __call__(self, order: ReadOrder, on_bytes: OnBytes) -> Reading:
        """Read one package."""
        return _read(self.home, self.config, order, on_bytes)


class _Source:
    """Tasks that are still to be drawn, and the lane that the last one went to."""

    def __init__(self, tasks: Iterable[ReadTask[Any]]) -> None:
        self.tasks = iter(tasks)
        self.lane: Lane | None = None


class Batch:
    """A run of reads that share one count of progress. Each store has a lane of its own.

    `parallel` is the most packages to read at once in a lane; with 0 the lane decides. A reader
    that is not the local one runs in threads, and needs `stores` to know the lanes by.
    `before_start` is told of tasks just before they start.
    """

    def __init__(
        self,
        read: Reader,
        total: int = 0,
        progress: ReadProgress | None = None,
        parallel: int = 0,
        stores: Stores | None = None,
        before_start: Callable[[list[ReadTask[Any]]], object] = lambda _: None,
    ) -> None:
        self.total = total
        self._read = read
        self._progress = progress
        self._parallel = parallel
        self._stores = stores or (Stores(read.home) if isinstance(read, LocalReader) else None)
        self._before_start = before_start
        self._done = 0
        self._note = ""
        self._lanes: dict[str, Lane] = {}
        self._over: deque[Read] = deque()
        self._is_running = False

    def read_each(self, *lines: Iterable[ReadTask[T]]) -> Generator[tuple[T, Reading], None, None]:
        """Readings as they finish. A task is drawn, in this thread, only when its lane has room.

        Tasks of one line start in order. So give each lane a line, and none waits for another.
        """
        sources = list(map(_Source, lines))
        with self._running():
            while sources or self._over or self._is_busy:
                sources = [source for source in sources if self._draw(source)]
                for read in self._step():
                    yield read.task.subject, cast(Reading, read.reading)

    def read(self, task: ReadTask[T]) -> Reading:
        """Do one read, also in the midst of others. A failure of storage is a reading."""
        with self._running():
            self._lane_for(task).waiting.appendleft(read := Read(task))
            others: list[Read] = []
            try:
                while read.reading is None:
                    others += [one for one in self._step() if one is not read]
            finally:
                self._over += others
        return read.reading

    def advance(self, size: int, note: str) -> None:
        """Count bytes as done, and tell the progress callback."""
        self._done += size
        self._note = note
        if self._progress:
            self._progress(self._done, self.total and max(self.total, self._done), note)

    @property
    def _is_busy(self) -> bool:
        return any(lane.waiting or lane.busy_readers for lane in self._lanes.values())

    @contextmanager
    def _running(self) -> Iterator[None]:
        """The outermost of these blocks leaves no reader behind."""
        was_running, self._is_running = self._is_running, True
        try:
            yield
        finally:
            self._is_running = was_running
            if not was_running:
                while self._lanes:
                    self._lanes.popitem()[1].close()
                while self._over:
                    cast(Reading, self._over.pop().reading).close()

    def _draw(self, source: _Source) -> bool:
        """Draw tasks while they can start. False once there are no more."""
        while len(self._over) < _MOST_HELD and (source.lane is None or source.lane.has_room):
            task = next(source.tasks, None)
            if task is None:
                return False
            source.lane = self._lane_for(task)
            source.lane.waiting.append(Read(task))
            self._over += source.lane.give_out()
        return True

    def _step(self) -> Iterator[Read]:
        """Start what can start, wait a moment for the readers, and yield the reads that end."""
        lanes = list(self._lanes.values())
        for lane in lanes:
            self._over += lane.give_out()
        if starting := [task for lane in lanes for task in lane.unsent]:
            self._before_start(starting)
            for lane in lanes:
                lane.send()
        if readers := [reader for lane in lanes for reader in lane.busy_readers]:
            ready = wait_for_any(readers, 0 if self._over else TICK_SECONDS)
            for lane in lanes:
                self._over += lane.collect(ready)
            if not ready:
                # So that a run can be stopped, and can announce damage, while a read hangs.
                self.advance(0, self._note)
        while self._over:
            read = self._over.popleft()
            self.advance(read.count(read.uncounted), read.task.order.place)
            yield read

    def _lane_for(self, task: ReadTask[Any]) -> Lane:
        stores, place = self._stores, task.order.place
        store = task.store or (stores.of(place) if stores else Store("/", "/"))
        store = stores.lane_of(store) if stores else store
        if store.name not in self._lanes:
            kept = store if task.store else replace(store, rate=None)
            self._lanes[store.name] = self._new_lane(kept, backend_for(place))
        return self._lanes[store.name]

    def _new_lane(self, store: Store, backend: Backend) -> Lane:
        read = self._read
        if isinstance(read, LocalReader):
            in_thread = not backend.is_read_apart(read.home)
            streams = 1 if backend.seeks(store.path or "") else read.config.workers
            # The one reader of a store with a rate keeps to it by itself.
            # A service that has no path unpacks and sends each package, and is easily swamped.
            packages = 1 if store.rate else self._parallel or int(store.path is None)
        else:
            in_thread = True
            streams = packages = self._parallel or 1
        pace = Pace(packages, store.parallel, min(streams, store.parallel))
        start = partial(Apart, _PacedRead(read, store), in_thread=in_thread)
        return Lane(store, pace, start, self.advance)


class _PacedRead:
    """A reader's work: read within the store's rate, with as many calls as its latency wants."""

    def __init__(self, read: Reader, store: Store) -> None:
        self._read, self._store = read, store
        self._throttle = Throttle()
        self._latency = 0.0
        self._next_measure = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return _PacedRead, (self._read, self._store)

    def __call__(self, request: Request, report: OnBytes) -> Iterator[object]:
        def on_bytes(size: int) -> None:
            report(size)
            self._throttle.pay(self._store, size, lambda: report(0))

        read, place = self._read, request.order.place
        try:
            if isinstance(read, LocalReader):
                if time.monotonic() >= self._next_measure:
                    self._latency = float(backend_for(place).call_seconds(read.home, place))
                    self._next_measure = time.monotonic() + _MEASURE_SECONDS
                    yield self._latency
                read = LocalReader(read.home, self._config(read.config, request))
            reading = read(request.order, on_bytes)
        except OSError as error:
            reading = Reading(ReadFacts.failed(storage_failure(error)))
        except InconclusiveError as error:
            reading = Reading(ReadFacts.failed(error))
        with reading:
            yield from wire.to_items(reading)

    def _config(self, config: bags.ReadingConfig, request: Request) -> bags.ReadingConfig:
        is_slow = self._latency > SLOW_SECONDS
        calls = min(request.calls, int(self._latency / _CALL_SECONDS)) if is_slow else 0
        reading = replace(config.reading, workers=request.streams)
        return bags.ReadingConfig(config.limits, reading, calls)


def expected_sizes(home: Home, places: list[str]) -> list[int]:
    """About how much there is to read at each of a store's places. A slow one is asked at once."""
    if not places:
        return []
    backend = backend_for(places[0])
    size_of = partial(backend.expected_bytes, home)
    if len(places) == 1 or backend.call_seconds(home, places[0]) <= SLOW_SECONDS:
        return list(map(size_of, places))
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(Stores(home).of(places[0]).parallel) as threads:
        return list(threads.map(size_of, places))


def read_place(home: Home, order: ReadOrder, on_bytes: OnBytes) -> Reading:
    """Read the package at one place.

    A package that is absent, unreadable or invalid is an answer here, not an error.
    """
    return local_reader(home)(order, on_bytes)


def local_reader(home: Home) -> Reader:
    """The reader that works on this machine, with the home's settings."""
    return LocalReader(home, bags.ReadingConfig.load(home))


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
    if not order.archive or fetched.is_generated or not isinstance(path, Path | SeekableFile):
        return None
    if isinstance(path, Path) and not os.path.isfile(path):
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
    if isinstance(fetched.content, Path) and order.is_folder and order.validate:
        return bags.read_folder(fetched.content, order.ignore, **options)
    if isinstance(fetched.content, Path):
        return bags.read_bag(fetched.content, **options)
    if isinstance(fetched.content, SeekableFile):
        return bags.read_seekable(fetched.content, os.path.basename(order.place), **options)
    if isinstance(fetched.content, RemoteFolder):
        ignore = order.ignore if order.is_folder and order.validate else None
        return bags.read_remote(fetched.content, ignore, **options)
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
        coded_cause=bag.cause,
        lacks_payload_folder=not bag.has_payload_folder,
        identifiers=tuple(bag.identifiers),
        is_folder=bag.is_plain_folder,
        disagreements=tuple(map(str, bag.disagreements)),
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
