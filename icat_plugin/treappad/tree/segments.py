"""The tree's bytes: append-only files, addressed as segment number * 2**30 + offset."""

import errno
from array import array
from collections.abc import Iterator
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


class Segments:
    """A tree's files, each opened for reading when it is first needed.

    `descriptors` has, by segment number, the descriptor that the kernel may read, or else -1.
    """

    def __init__(self, files: Files, folder: Path, partition: int | None = None) -> None:
        self.files = files
        self.descriptors = array("i", [-1]) * (LAST_SEGMENT + 1)
        self._folder = folder
        self._prefix = "tree-" if partition is None else f"tree-{partition:02d}-"
        self._open: dict[int, File] = {}

    def path(self, number: int) -> Path:
        """The file that holds a segment."""
        return self._folder / f"{self._prefix}{number:04d}"

    def file(self, number: int) -> File:
        """A segment's open file."""
        if number not in self._open:
            if not 1 <= number <= LAST_SEGMENT:
                raise damaged("an address lies outside the tree's files")
            file = self._open[number] = open_stored(self.files, self.path(number))
            # A stand-in for the disk has no descriptors.
            if isinstance(file, File):
                self.descriptors[number] = file.descriptor
                # A large tree outgrows the page cache, where reading ahead evicts useful pages.
                if number > 1:
                    file.expect_random_reads()
        return self._open[number]

    def read(self, address: int, size: int) -> bytes:
        """Up to `size` unverified bytes at an address, from that address's segment only."""
        number = address >> SEGMENT_BITS
        return (self._open.get(number) or self.file(number)).read(size, address & OFFSET_MASK)

    def between(self, start: int, end: int) -> Iterator[bytes]:
        """Every byte stored from one address up to another."""
        while start < end:
            block = self.read(start, min(BUFFER_SIZE, end - start))
            yield block
            start = start + len(block) if block else (start | OFFSET_MASK) + 1

    def close(self) -> None:
        """Release the files. They open again when they are next needed."""
        while self._open:
            number, file = self._open.popitem()
            self.descriptors[number] = -1
            file.close()


class Appender:
    """Writes one snapshot's bytes after the committed ones. `address` is that of the next byte."""

    def __init__(self, segments: Segments, address: int) -> None:
        self.address = address
        self._segments = segments
        self._buffer = bytearray()
        self._checksum = sha256()
        self._file = self._open()

    def append(self, data: bytes) -> int:
        """Add bytes, and return their address."""
        self._buffer += data
        self.address += len(data)
        return self.address - len(data)

    def make_room(self) -> int:
        """Call before each node or entry: write a full buffer out, and leave a full segment.

        Returns how many more bytes may be appended before a call would do anything.
        """
        if len(self._buffer) >= BUFFER_SIZE:
            self._write()
        if self.address & OFFSET_MASK >= SEGMENT_FULL:
            self._write()
            if self.address >> SEGMENT_BITS == LAST_SEGMENT:
                raise OSError(errno.EFBIG, "The catalog has reached its limit of 1 TiB")
            with closing(self._file):
                self._file.sync()
            self.address = (self.address | OFFSET_MASK) + 1
            self._file = self._open()
        return min(BUFFER_SIZE - len(self._buffer), SEGMENT_FULL - (self.address & OFFSET_MASK))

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
        if self._buffer:
            data = bytes(self._buffer)
            self._file.write(data, (self.address - len(data)) & OFFSET_MASK)
            self._checksum.update(data)
            self._buffer.clear()
