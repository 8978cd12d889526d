"""Bring a reading back in bounded pieces, from a reader process or a worker on another machine.

From a reader it comes as items: the facts, then blocks of rows. From a worker it is a stream
of frames, each with a four-byte length: the facts in JSON, then lists of rows in MessagePack, and
last an empty list, without which the stream is known to be cut short.
"""

import json
import struct
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from typing import TypeVar

import msgspec

from bagit_hooks.reading.orders import ReadFacts, Reading, ReadOrder
from bagit_hooks.reading.results import Row
from bagit_hooks.reading.spill import Span, Spool
from icat_plugin.base import formats
from icat_plugin.base.errors import InconclusiveError

CHUNK_BYTES = 1 << 20
_FRAME_BYTES = CHUNK_BYTES // 4
_LENGTH = struct.Struct(">I")
_ROWS = msgspec.msgpack.Decoder(list[Row])

StructT = TypeVar("StructT", ReadOrder, ReadFacts)


def encode_order(order: ReadOrder) -> bytes:
    """An order as the bytes that are sent to a worker."""
    return _encode(order)


def decode_order(data: bytes) -> ReadOrder:
    """The order in a message. Raises InconclusiveError if it is garbled."""
    return _decode(data, ReadOrder)


def to_chunks(reading: Reading) -> Iterator[bytes]:
    """A reading as a stream of chunks of at most CHUNK_BYTES."""
    held = bytearray()
    for frame in _frames(reading):
        held += _LENGTH.pack(len(frame)) + frame
        while len(held) > CHUNK_BYTES:
            yield bytes(held[:CHUNK_BYTES])
            del held[:CHUNK_BYTES]
    yield bytes(held)


def from_chunks(chunks: Iterable[bytes]) -> Reading:
    """Put a reading together from its chunks.

    Raises InconclusiveError unless the whole reading arrived, and in order.
    """
    with ExitStack() as on_failure:
        spool = on_failure.enter_context(closing(Spool()))
        for chunk in chunks:
            spool.append(chunk)
        try:
            spans = _spans(spool)
            # First, since a later release may lay out the rest in another way.
            facts = _decode(spool.read(next(spans, Span(0, 0))), ReadFacts)
            *blocks, end = spans
            if _ROWS.decode(spool.read(end)):
                raise ValueError("it has no end")
            _check_order(_rows(spool, blocks))
        except (ValueError, struct.error) as error:
            raise _garbled(error) from None
        on_failure.pop_all()
    return Reading(facts, partial(_rows, spool, blocks), spool.close)


def to_items(reading: Reading) -> Iterator[ReadFacts | bytes]:
    """A reading as the items that a reader process sends."""
    yield reading.facts
    yield from _blocks(reading)


class Assembly:
    """Puts a reading together from its items."""

    def __init__(self) -> None:
        self._facts = ReadFacts("failed")
        self._spool = Spool()
        self._blocks: list[Span] = []

    def add(self, item: ReadFacts | bytes) -> None:
        """Take the next item."""
        if isinstance(item, bytes):
            self._blocks.append(self._spool.append(item))
        else:
            self._facts = item

    def reading(self) -> Reading:
        """The reading, once the last item has come."""
        return Reading(self._facts, partial(_rows, self._spool, self._blocks), self._spool.close)

    def discard(self) -> None:
        """Free what has come so far."""
        self._spool.close()


def _frames(reading: Reading) -> Iterator[bytes]:
    yield _encode(reading.facts)
    yield from _blocks(reading)
    yield msgspec.msgpack.encode([])


def _blocks(reading: Reading) -> Iterator[bytes]:
    rows: list[Row] = []
    size = 0
    for row in reading.files():
        rows.append(row)
        size += len(row[0]) + len(row[2])
        if size >= _FRAME_BYTES:
            yield msgspec.msgpack.encode(rows)
            rows, size = [], 0
    if rows:
        yield msgspec.msgpack.encode(rows)


def _spans(spool: Spool) -> Iterator[Span]:
    at = 0
    while at < spool.size:
        start = at + _LENGTH.size
        at = start + _LENGTH.unpack(spool.read(Span(at, start)))[0]
        if at > spool.size:
            raise ValueError("it is cut short")
        yield Span(start, at)


def _rows(spool: Spool, blocks: list[Span]) -> Iterator[Row]:
    for block in blocks:
        yield from _ROWS.decode(spool.read(block))


def _check_order(rows: Iterable[Row]) -> None:
    previous = b""
    for path, size, _ in rows:
        if path <= previous or size < 0:
            raise ValueError("its files are out of order")
        previous = path


def _encode(value: msgspec.Struct) -> bytes:
    # The standard encoder, since names need not be valid Unicode.
    return json.dumps([formats.WORKER_MESSAGE.choose(), msgspec.to_builtins(value)]).encode("ascii")


def _decode(data: bytes, kind: type[StructT]) -> StructT:
    try:
        found, fields = json.loads(data)
        formats.WORKER_MESSAGE.check(found, "A worker's message")
        return msgspec.convert(fields, kind)
    except (ValueError, TypeError) as error:
        raise _garbled(error) from None


def _garbled(why: Exception) -> InconclusiveError:
    return InconclusiveError(f"A worker's message is unusable: {why}.", "Run the job again.")
