"""Hold more than fits in memory: the surplus goes to a temporary file with no name."""

import heapq
import io
import marshal
import os
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from icat_plugin.base.errors import InconclusiveError

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

RUN_BYTES = 24 << 20
_BLOCK_BYTES = 64 << 10
_SPOOL_MEMORY = 1 << 20
# What Python spends on a bytes object and its place in a list.
_RECORD_OVERHEAD = 48


class Span(NamedTuple):
    """A range of offsets in a spool, from `start` up to and without `end`."""

    start: int
    end: int


class Spool:
    """Bytes that are appended and then read back by position."""

    def __init__(self) -> None:
        self._held = bytearray()
        self._file: io.FileIO | None = None
        self.size = 0

    def append(self, data: bytes) -> Span:
        """Add bytes at the end, and say where they lie."""
        start = self.size
        self.size += len(data)
        if self._file is None:
            self._held += data
            if self.size > _SPOOL_MEMORY:
                self.fileno()
        else:
            _write_all(self._file, data)
        return Span(start, self.size)

    def read(self, span: Span) -> bytes:
        """A span's bytes, all at once."""
        if self._file is None:
            return bytes(self._held[span.start : span.end])
        with _temporary_storage():
            return os.pread(self._file.fileno(), span.end - span.start, span.start)

    def fileno(self) -> int:
        """The descriptor of the spool's file. What is still in memory is moved there first."""
        if self._file is None:
            import tempfile  # Slow to import, and most bags never need it.

            with _temporary_storage():
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            _write_all(self._file, self._held)
            self._held.clear()
        return self._file.fileno()

    def open(self, span: Span) -> BinaryIO:
        """A span's bytes, as a stream."""
        return io.BufferedReader(_SpanReader(self, span), _BLOCK_BYTES)

    def close(self) -> None:
        """Delete the temporary file, if there is one."""
        if self._file is not None:
            self._file.close()


class _SpanReader(io.RawIOBase):
    """A stream over one span of a spool."""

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
        """Take a record. Once enough are held, they go to the spool as a sorted run."""
        self._held.append(record)
        self._held_bytes += len(record) + _RECORD_OVERHEAD
        if self._held_bytes >= RUN_BYTES:
            self._spill()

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
        """Free the temporary storage."""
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


def _write_all(file: io.FileIO, data: bytes | bytearray) -> None:
    with _temporary_storage():
        while data:
            data = data[file.write(data) :]


@contextmanager
def _temporary_storage() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InconclusiveError(
            f"A temporary file could not be used: {error.strerror}.",
            "Free some space, or point TMPDIR at a folder that has some.",
        ) from None
