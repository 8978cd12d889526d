"""Hold more than fits in memory: the surplus goes to a temporary file with no name."""

import heapq
import io
import marshal
import os
import threading
import weakref
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

RUN_BYTES = 24 << 20
_BLOCK_BYTES = 64 << 10
_SPOOL_MEMORY = 1 << 20
# What Python spends on a bytes object and its place in a list.
_RECORD_OVERHEAD = 48


class Span(NamedTuple):
    start: int
    end: int


class Spool:
    """Bytes that are appended by one writer and read back by position."""

    def __init__(self) -> None:
        self._file: BinaryIO = io.BytesIO()
        self._lock = threading.Lock()
        self.size = 0

    def append(self, data: bytes) -> Span:
        with self._lock:
            if self.size + len(data) > _SPOOL_MEMORY and isinstance(self._file, io.BytesIO):
                held, self._file = self._file.getvalue(), temporary_file()
                weakref.finalize(self, self._file.close)
                self._file.write(held)
            self._file.seek(0, os.SEEK_END)
            self._file.write(data)
            self.size += len(data)
            return Span(self.size - len(data), self.size)

    def read(self, span: Span) -> bytes:
        with self._lock:
            self._file.seek(span.start)
            return self._file.read(span.end - span.start)

    def open(self, span: Span) -> BinaryIO:
        return io.BufferedReader(_SpanReader(self, span), _BLOCK_BYTES)

    def close(self) -> None:
        self._file.close()


class _SpanReader(io.RawIOBase):
    def __init__(self, spool: Spool, span: Span) -> None:
        self._spool = spool
        self._position, self._end = span

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer)
        data = self._spool.read(Span(self._position, min(self._end, self._position + len(view))))
        view[: len(data)] = data
        self._position += len(data)
        return len(data)


class SortedRecords:
    """Byte strings, added in any order and then read in byte order any number of times."""

    def __init__(self) -> None:
        self._held: list[bytes] = []
        self._held_bytes = 0
        self._spilled = 0
        self._runs: list[list[Span]] = []
        self._spool = Spool()

    def add(self, record: bytes) -> None:
        self._held.append(record)
        self._held_bytes += len(record) + _RECORD_OVERHEAD
        if self._held_bytes >= RUN_BYTES:
            self._spill()

    def extend(self, records: Iterable[bytes]) -> None:
        for record in records:
            self.add(record)

    def __len__(self) -> int:
        return self._spilled + len(self._held)

    def __iter__(self) -> Iterator[bytes]:
        if not self._runs:
            self._held.sort()
            return iter(self._held)
        if self._held:
            self._spill()
        return iter(heapq.merge(*map(self._read_run, self._runs)))

    def close(self) -> None:
        self._spool.close()

    def _spill(self) -> None:
        held = sorted(self._held)
        step = max(1, len(held) * _BLOCK_BYTES // self._held_bytes)
        blocks = (held[start : start + step] for start in range(0, len(held), step))
        self._runs.append([self._spool.append(marshal.dumps(block)) for block in blocks])
        self._spilled += len(held)
        self._held, self._held_bytes = [], 0

    def _read_run(self, blocks: list[Span]) -> Iterator[bytes]:
        return chain.from_iterable(marshal.loads(self._spool.read(block)) for block in blocks)


def temporary_file() -> BinaryIO:
    import tempfile  # Slow to import, and most bags never need it.

    return tempfile.TemporaryFile(prefix="icat-")
