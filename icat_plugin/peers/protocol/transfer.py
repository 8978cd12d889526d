"""Change sets in transit: compressed, cut into pieces, and put together again on disk."""

import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

from icat_plugin.base import stored
from icat_plugin.base.errors import TamperedError
from icat_plugin.base.files import Files
from icat_plugin.peers.protocol.messages import (
    BATCH_BYTES,
    MAX_BATCH_ITEMS,
    MAX_PIECES,
    PIECE_BYTES,
    Piece,
    Position,
)
from icat_plugin.treappad import History

_LEVEL = 3  # Keys are sorted and digests do not compress, so higher levels gain next to nothing.
_INFLATED_CHUNK = 1 << 18


class ChangeSetFolder:
    """A folder of compressed change sets, each named by its snapshot. None of them is trusted."""

    def __init__(self, files: Files, folder: Path) -> None:
        self._files = files
        self.folder = folder

    def path(self, snapshot: int) -> Path:
        """Where the snapshot's change set lies once all of it has come."""
        return self.folder / f"{snapshot:012}"

    def has(self, snapshot: int) -> bool:
        """Whether all of the snapshot's change set has come."""
        return self._files.exists(self.path(snapshot))

    def size(self, snapshot: int) -> int:
        """The compressed bytes of a whole change set, or 0 if it is not whole."""
        return stored.size_of(self._files, self.path(snapshot))

    def position_in(self, snapshot: int) -> Position:
        """Where the transfer of an unfinished change set must go on."""
        return Position(snapshot, stored.size_of(self._files, self._unfinished(snapshot)))

    def add(self, piece: Piece) -> None:
        """Keep a piece if it is the next of its change set; a repeated one is ignored."""
        if self.has(piece.snapshot) or piece.offset != self.position_in(piece.snapshot).offset:
            return
        self._files.ensure_folder(self.folder)
        unfinished = self._unfinished(piece.snapshot)
        # Not synced: whatever a crash spoils fails its replay, and is then sent again.
        with closing(self._files.open(unfinished, write=True)) as file:
            file.write(piece.data, piece.offset)
        if piece.is_last:
            self._files.rename(unfinished, self.path(piece.snapshot))

    def make_durable(self, snapshot: int) -> None:
        """Make a whole change set survive a crash.

        It is written anew: once a sync has failed, the next may pass and yet store nothing.
        """
        with self._files.replacing(self.path(snapshot)) as draft:
            for chunk in stored.read_chunks(self._files, self.path(snapshot), PIECE_BYTES):
                draft.write(chunk, draft.size())

    def discard(self, snapshot: int) -> None:
        """Remove the snapshot's change set, whole or unfinished."""
        for path in (self.path(snapshot), self._unfinished(snapshot), self._draft(snapshot)):
            stored.remove_tree(self._files, path)

    def read(self, position: Position) -> bytes:
        """Some of what has come so far, from that position on."""
        number = position.snapshot
        path = self.path(number) if self.has(number) else self._unfinished(number)
        if not self._files.exists(path):
            return b""
        with closing(self._files.open(path)) as file:
            return file.read(PIECE_BYTES, position.offset)

    def inflated(self, snapshot: int) -> Iterator[bytes]:
        """A whole change set, decompressed in chunks."""
        return inflate(stored.read_chunks(self._files, self.path(snapshot)))

    def pieces(self, start: Position) -> Iterator[Piece]:
        """A whole change set from `start` on, cut up for sending."""
        with closing(self._files.open(self.path(start.snapshot))) as file:
            size = file.size()
            for offset in range(start.offset, max(size, start.offset + 1), PIECE_BYTES):
                data = file.read(PIECE_BYTES, offset) if offset < size else b""
                yield Piece(start.snapshot, offset, data, offset + PIECE_BYTES >= size)

    def _unfinished(self, snapshot: int) -> Path:
        return self.path(snapshot).with_suffix(".part")

    def _draft(self, snapshot: int) -> Path:
        return self.path(snapshot).with_suffix(".new")


def cut_into_pieces(start: Position, encoded: Iterable[bytes]) -> Iterator[Piece]:
    """Compress an encoded change set, and give what lies from `start` on."""
    offset, to_skip, buffer = start.offset, start.offset, bytearray()
    for chunk in deflate(encoded):
        buffer += chunk[to_skip:]
        to_skip = max(to_skip - len(chunk), 0)
        while len(buffer) > PIECE_BYTES:
            yield Piece(start.snapshot, offset, bytes(buffer[:PIECE_BYTES]), is_last=False)
            del buffer[:PIECE_BYTES]
            offset += PIECE_BYTES
    yield Piece(start.snapshot, offset, bytes(buffer), is_last=True)


def next_batch(pieces: Iterator[Piece]) -> list[Piece]:
    """As many of the pieces as one message should carry."""
    batch, size = [], 0
    for piece in pieces:
        batch.append(piece)
        size += len(piece.data)
        if size >= BATCH_BYTES or len(batch) == MAX_PIECES:
            break
    return batch


def next_records(history: History, first: int, stop: int) -> list[bytes]:
    """As many of the records from `first` on as one message should carry."""
    batch, size = [], 0
    for record in history.records(first, min(stop, first + MAX_BATCH_ITEMS)):
        batch.append(record.encode())
        size += len(batch[-1])
        if size >= BATCH_BYTES:
            break
    return batch


def inflate(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Decompress in bounded memory, however much the input expands."""
    stream, excess = zlib.decompressobj(), 0
    try:
        for chunk in chunks:
            excess += len(chunk)
            while chunk and not stream.eof:
                block = stream.decompress(chunk, _INFLATED_CHUNK)
                chunk, excess = stream.unconsumed_tail, excess - 2 * len(block)
                yield block
            # Empty blocks are valid zlib, and a liar could send them for ever.
            if chunk or stream.unused_data or excess > PIECE_BYTES:
                raise TamperedError("The change set is padded, or goes on past its end.")
        yield stream.flush()
    except zlib.error as error:
        raise TamperedError(f"The change set cannot be decompressed: {error}.") from None
    if not stream.eof:
        raise TamperedError("The change set is cut short.")


def deflate(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Compress an encoded change set."""
    stream = zlib.compressobj(_LEVEL)
    yield from map(stream.compress, chunks)
    yield stream.flush()
