"""The tree's bytes: append-only files, addressed as segment number * 2**30 + offset."""

import errno
from collections.abc import Callable, Iterator
from contextlib import closing
from hashlib import sha256
from pathlib import Path

from icat_plugin.base.files import File, Files
from icat_plugin.treappad.format.hashing import damaged

SEGMENT_BITS = 30
OFFSET_MASK = (1 << SEGMENT_BITS) - 1
# Segments count from 1, which leaves address 0 to mean "no child".
FIRST_ADDRESS = 1 << SEGMENT_BITS
# Distances have five bytes.
LAST_SEGMENT = 1023
END_OF_ADDRESSES = LAST_SEGMENT + 1 << SEGMENT_BITS
# A full segment takes no new node. The margin holds the largest entry that a node can bring.
SEGMENT_FULL = (1 << SEGMENT_BITS) - (32 << 20)
BUFFER_SIZE = 1 << 20


def open_stored(files: Files, path: Path) -> File:
    """Open for reading a file that the catalog must have."""
    try:
        return files.open(path)
    except FileNotFoundError:
        raise damaged(f"{path} is missing") from None


def open_to_append(files: Files, path: Path, end: int) -> File:
    """Open a file whose first `end` bytes are committed, and drop what a crash left after them."""
    if end and not files.exists(path):
        raise damaged(f"{path} is missing")
    file = files.open(path, write=True)
    try:
        size = file.size()
        if size < end:
            raise damaged(f"{path} is cut short")
        if size > end:
            file.truncate(end)
        if not end:
            files.sync_folder(path.parent)
    except BaseException:
        file.close()
        raise
    return file


class Segments(dict[int, Callable[[int, int], bytes]]):
    """Maps a segment's number to its `read(size, offset)`, opening files as they are needed."""

    def __init__(self, files: Files, folder: Path) -> None:
        self.files = files
        self._folder = folder
        self._open: list[File] = []

    def __missing__(self, number: int) -> Callable[[int, int], bytes]:
        # Were there a segment 0, a child that has entries could lie at the address of "no child".
        if not 1 <= number <= LAST_SEGMENT:
            raise damaged("an address lies outside the tree's files")
        file = open_stored(self.files, self.path(number))
        self._open.append(file)
        self[number] = file.read
        return file.read

    def path(self, number: int) -> Path:
        """The file that holds a segment."""
        return self._folder / f"tree-{number:04d}"

    def read(self, address: int, size: int) -> bytes:
        """Up to `size` unverified bytes at an address, from that address's segment only."""
        return self[address >> SEGMENT_BITS](size, address & OFFSET_MASK)

    def between(self, start: int, end: int) -> Iterator[bytes]:
        """Every byte stored from one address up to another."""
        while start < end:
            block = self.read(start, min(BUFFER_SIZE, end - start))
            yield block
            start = start + len(block) if block else (start | OFFSET_MASK) + 1

    def close(self) -> None:
        """Release the files. They open again when they are next needed."""
        self.clear()
        while self._open:
            self._open.pop().close()


class Appender:
    """Collects one snapshot's bytes and drops them, for a replay that only checks the root."""

    def __init__(self, address: int = FIRST_ADDRESS) -> None:
        self.buffer = bytearray()
        self.address = address  # of the buffer's first byte

    def append(self, data: bytes) -> int:
        """Add bytes, and return their address."""
        self.buffer += data
        return self.address + len(self.buffer) - len(data)

    def drain(self) -> int:
        """Empty the buffer, and return the size at which to drain it again."""
        self.buffer.clear()
        return BUFFER_SIZE


class SegmentAppender(Appender):
    """Writes one snapshot's bytes after the committed ones."""

    def __init__(self, segments: Segments, address: int) -> None:
        super().__init__(address)
        self._segments = segments
        self._checksum = sha256()
        self._file = self._open()

    def drain(self) -> int:
        """Write the buffer out, start a segment if this is full, and say when to drain next."""
        self._write()
        if self.address & OFFSET_MASK >= SEGMENT_FULL:
            if self.address >> SEGMENT_BITS == LAST_SEGMENT:
                raise OSError(errno.EFBIG, "The catalog has reached its limit of 1 TiB")
            with closing(self._file):
                self._file.sync()
            self.address = (self.address | OFFSET_MASK) + 1
            self._file = self._open()
        return min(BUFFER_SIZE, SEGMENT_FULL - (self.address & OFFSET_MASK))

    def finish(self) -> bytes:
        """Make the bytes durable, and return their checksum."""
        self._write()
        self._file.sync()
        return self._checksum.digest()

    def close(self) -> None:
        """Release the file. Only `finish` makes its bytes durable."""
        self._file.close()

    def _open(self) -> File:
        path = self._segments.path(self.address >> SEGMENT_BITS)
        return open_to_append(self._segments.files, path, self.address & OFFSET_MASK)

    def _write(self) -> None:
        if self.buffer:
            data = bytes(self.buffer)
            self._file.write(data, self.address & OFFSET_MASK)
            self._checksum.update(data)
            self.address += len(data)
            self.buffer.clear()
