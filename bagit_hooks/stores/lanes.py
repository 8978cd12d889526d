"""A lane: the reads of one store, with readers, a deadline and a pace of its own.

Each reader does one package at a time, so it is always known which one hung or killed it. Small
packages queue up at a reader, which saves it from waiting for its next order. Large ones never
outnumber the store's streams, so that a disk does not seek between many large files.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from bagit_hooks.causes import CodedError, because
from bagit_hooks.reading.archives.formats import has_archive_extension
from bagit_hooks.reading.orders import ReadFacts, Reading, ReadOrder
from bagit_hooks.stores import wire
from bagit_hooks.stores.apart import Apart, Kind, ReaderLostError
from bagit_hooks.stores.settings import Store

T = TypeVar("T")

# A store whose calls take longer than this is slow: many of them are kept under way.
SLOW_SECONDS = 0.0005
_SMALL_BYTES = 4 << 20
_READERS_WHEN_SLOW = 8
_QUEUE, _QUEUE_WHEN_SLOW = 16, 2
# One stall may be the package's fault. If the next read to start stalls too, it is the store's.
_STALLS_IN_A_ROW = 2


@dataclass(frozen=True)
class ReadTask(Generic[T]):
    """One read in a batch, and the `subject` that its reading is handed back with.

    `size` is this read's share of the total, and `files` their number, if known. With a `store`,
    its rate is kept to. A read that goes `alone` has its lane to itself.
    """

    subject: T
    order: ReadOrder
    size: int = 0
    store: Store | None = None
    files: int = 0
    alone: bool = False

    @property
    def is_small(self) -> bool:
        """Whether it is known to be quick to read, and no cause for a disk to seek at length."""
        return 0 < self.size <= _SMALL_BYTES and not self.alone


class Pace(NamedTuple):
    """The most that a lane may do at once: packages, calls to the store, and large files."""

    packages: int
    calls: int
    streams: int


class Request(NamedTuple):
    """What a reader is sent: an order, and its share of the lane's calls and streams."""

    order: ReadOrder
    calls: int
    streams: int


class Read:
    """A task on its way through a lane. It has a `reading` once it is over."""

    def __init__(self, task: ReadTask[Any]) -> None:
        self.task = task
        self.uncounted = task.size
        self.reading: Reading | None = None
        self.stalls_before = 0

    def count(self, size: int) -> int:
        """How many of these bytes add to the progress, which stays within the task's size."""
        counted = min(size, self.uncounted) if self.task.size else size
        self.uncounted -= counted
        return counted


class _Reader:
    """A reader, the reads that it has been given, and what has come of the first."""

    def __init__(self, apart: Apart) -> None:
        self.apart = apart
        self.reads: deque[Read] = deque()
        self.unsent: list[Read] = []
        self.items = wire.Assembly()
        self.is_open = True


class Lane:
    """Schedules one store's reads on its readers. `advance` is told of the bytes that they read."""

    def __init__(
        self,
        store: Store,
        pace: Pace,
        start_reader: Callable[[], Apart],
        advance: Callable[[int, str], None],
    ) -> None:
        self.waiting: deque[Read] = deque()
        self._store = store
        self._pace = pace
        self._start_reader = start_reader
        self._advance = advance
        self._readers: list[_Reader] = []
        self._is_slow = False
        self._stalls = 0
        self._streams = 0

    @property
    def busy_readers(self) -> list[Apart]:
        """The readers that have work."""
        return [reader.apart for reader in self._readers if reader.reads]

    @property
    def has_room(self) -> bool:
        """Whether one more read could be given out now."""
        return not self.waiting and (self._has_given_up or self._has_room_for(None))

    def give_out(self) -> Iterator[Read]:
        """Assign the waiting reads that there is room for. Yields those that end unread."""
        while self.waiting:
            if self._has_given_up:
                error = CodedError(because("store-stalled", store=self._store.name))
                yield self._end(self.waiting.popleft(), Reading(ReadFacts.failed(error)))
            elif self._has_room_for(self.waiting[0].task):
                self._assign(self.waiting.popleft())
            else:
                return

    @property
    def unsent(self) -> list[ReadTask[Any]]:
        """The tasks that `send` is about to start."""
        return [read.task for reader in self._readers for read in reader.unsent]

    def send(self) -> None:
        """Start what has been given out."""
        # As if the store were slow, since it may turn out to be while these are still queued.
        sharers = self._most_readers(is_slow=True)
        sharers = min(sharers, sum(len(reader.reads) for reader in self._readers))
        for reader in self._readers:
            if reader.unsent:
                if len(reader.unsent) == len(reader.reads):
                    self._advance(0, reader.reads[0].task.order.place)
                    reader.apart.restart_clock()
                reader.apart.send(self._request(read.task, sharers) for read in reader.unsent)
                reader.unsent = []
                reader.is_open = len(reader.reads) <= self._queue // 2

    def collect(self, ready: set[int]) -> Iterator[Read]:
        """Take in what the `ready` readers have sent. Yields the reads that are over."""
        for reader in [reader for reader in self._readers if reader.reads]:
            if reader.apart.fileno() in ready:
                for kind, content in reader.apart.receive():
                    if read := self._take(reader, kind, content):
                        yield read
            try:
                if reader.reads:
                    reader.apart.require_life(self._store.timeout)
            except ReaderLostError as error:
                yield self._lose(reader, error)

    def close(self) -> None:
        """End the readers, whatever they are doing. A further read starts new ones."""
        readers, self._readers = self._readers, []
        for reader in readers:
            reader.apart.kill()
        for reader in readers:
            reader.apart.close()
            reader.items.discard()

    @property
    def _has_given_up(self) -> bool:
        return self._stalls >= _STALLS_IN_A_ROW

    def _most_readers(self, is_slow: bool) -> int:
        pace = self._pace
        # One more than the streams keeps the processors busy while another waits for the disk.
        wanted = max(pace.streams + 1, _READERS_WHEN_SLOW if is_slow else 0)
        return min(pace.packages or wanted, pace.calls)

    @property
    def _queue(self) -> int:
        if self._store.rate or self._pace.packages:
            return 1
        return _QUEUE_WHEN_SLOW if self._is_slow else _QUEUE

    def _has_room_for(self, task: ReadTask[Any] | None) -> bool:
        if task and task.alone and self.busy_readers:
            return False
        if self._streams >= self._pace.streams:
            return False
        may_start = len(self._readers) < self._most_readers(self._is_slow)
        return may_start or self._open_reader() is not None

    def _open_reader(self) -> _Reader | None:
        queue = self._queue
        for reader in self._readers:
            reads = reader.reads
            if not reads or (reader.is_open and len(reads) < queue and reads[-1].task.is_small):
                return reader
        return None

    def _assign(self, read: Read) -> None:
        reader = self._open_reader()
        if reader is None:
            self._readers.append(reader := _Reader(self._start_reader()))
        read.stalls_before = self._stalls
        reader.reads.append(read)
        reader.unsent.append(read)
        self._streams += self._streams_for(read.task)

    def _streams_for(self, task: ReadTask[Any]) -> int:
        if task.alone:
            return self._pace.streams
        if task.is_small:
            return 0
        if self._pace.packages > 1 or has_archive_extension(task.order.place):
            return 1
        return min(task.files or self._pace.streams, self._pace.streams)

    def _request(self, task: ReadTask[Any], sharers: int) -> Request:
        pace = self._pace
        if task.is_small:
            share = pace.calls * (pace.streams - self._streams) // pace.streams // sharers
        else:
            share = math.ceil(pace.calls * self._streams_for(task) / pace.streams)
        share = max(share, 1)
        return Request(task.order, share, min(share, pace.streams))

    def _take(self, reader: _Reader, kind: int, content: Any) -> Read | None:
        read = reader.reads[0]
        if kind == Kind.ITEM:
            if isinstance(content, float):
                self._is_slow = content > SLOW_SECONDS
            else:
                reader.items.add(content)
            return None
        if kind == Kind.BYTES:
            self._advance(read.count(content), read.task.order.place)
            return None
        items, reader.items = reader.items, wire.Assembly()
        if kind == Kind.END:
            self._stalls = 0
            if not read.task.size:
                self._advance(content, read.task.order.place)
            return self._end(self._pop(reader), items.reading())
        items.discard()
        if not isinstance(content, Exception):
            raise content
        # A fault that one package brings out in ICAT must not keep the others from being read.
        error = CodedError(because("reader-died", how=f"with {content!r}"))
        return self._end(self._pop(reader), Reading(ReadFacts.failed(error)))

    def _lose(self, reader: _Reader, error: ReaderLostError) -> Read:
        """Blame the read that was under way, and give out those behind it anew."""
        self._readers.remove(reader)
        reader.items.discard()
        read, *behind = [self._pop(reader) for _ in range(len(reader.reads))]
        self.waiting.extendleft(reversed(behind))
        if error.cause.code == "read-stalled":
            self._stalls = max(self._stalls, min(self._stalls, read.stalls_before) + 1)
        return self._end(read, Reading(ReadFacts.failed(error)))

    def _pop(self, reader: _Reader) -> Read:
        read = reader.reads.popleft()
        self._streams -= self._streams_for(read.task)
        reader.is_open = len(reader.reads) <= self._queue // 2
        return read

    def _end(self, read: Read, reading: Reading) -> Read:
        read.reading = reading
        return read
