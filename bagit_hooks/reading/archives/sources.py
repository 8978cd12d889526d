"""An archive's stored bytes, which are hashed as a whole while its members are read."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path

from bagit_hooks.reading.digests import CHUNK_BYTES, Hasher, digest_slices
from bagit_hooks.reading.request import ReadRequest
from bagit_hooks.reading.results import ArchiveDigests
from bagit_hooks.reading.small_files import evict, write_back_and_evict
from bagit_hooks.reading.storage import CHANGED, fingerprint, open_base, reason_for, unreadable

# The unpacker and the whole-file hash share the cached bytes near the place that has been reached.
_CACHED_BEHIND = 8 << 20
_CACHED_AHEAD = 128 << 20


class ByteSource:
    """Bytes that can be read once, from start to end."""

    def __init__(
        self, name: str, chunks: Iterable[bytes], request: ReadRequest, threads: Executor
    ) -> None:
        self.name = name
        self.size: int | None = None
        self._chunks = iter(chunks)
        self._request = request
        self._hasher = Hasher(request.algorithms, threads)

    @property
    def position(self) -> int:
        """How many of the archive's bytes have been hashed."""
        return self._hasher.size

    def chunks(self) -> Iterator[bytes]:
        """The archive's bytes, from wherever the last caller left off."""
        for chunk in self._chunks:
            self._hasher.update(chunk)
            self._request.progress(len(chunk))
            yield chunk

    def finish(self) -> ArchiveDigests:
        """Read what is left, and give the size and digests of the whole archive."""
        for _ in self.chunks():
            pass
        joined, slices = self._hasher.digests(), digest_slices(self._request.algorithms)
        return ArchiveDigests(self.position, {name: joined[at] for name, at in slices.items()})


class SeekableFile(ABC):
    """An archive that can be read at any offset, wherever it is stored.

    Its I/O errors are no OSError, so no library takes them for damage.
    """

    # With a descriptor, the 7z program can read it.
    descriptor: int | None = None
    # Of a split archive: the offset of each part, and the name of the next, which is not there.
    part_starts: Sequence[int] = (0,)
    absent_part = ""

    def __init__(self, size: int) -> None:
        self.size = size
        self._position = 0

    @abstractmethod
    def read_some_at(self, start: int, count: int) -> bytes:
        """From one to `count` bytes, at an offset inside the file. Raises UnreadableError."""

    @abstractmethod
    def check_unchanged(self) -> None:
        """Raise UnreadableError if the file has changed since it was opened."""

    def read_at(self, start: int, count: int) -> bytes:
        """`count` bytes from an offset, or as many as there are."""
        pieces, end = [], min(start + count, self.size)
        while start < end:
            pieces.append(self.read_some_at(start, end - start))
            start += len(pieces[-1])
        return b"".join(pieces)

    def chunks(self, start: int, end: int) -> Iterator[bytes]:
        """The bytes between two offsets, a piece at a time."""
        for position in range(start, min(end, self.size), CHUNK_BYTES):
            yield self.read_at(position, min(CHUNK_BYTES, end - position))

    def whole(self) -> Iterator[bytes]:
        """Every chunk."""
        return self.chunks(0, self.size)

    # What zipfile and py7zr need of a file object.

    def read(self, count: int = -1) -> bytes:
        """Read on from the current position, as a file object does."""
        data = self.read_at(self._position, self.size if count < 0 else count)
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move the current position, as a file object does."""
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}[whence]
        if origin + offset < 0:
            raise OSError("an offset lies before the start of the file")
        self._position = origin + offset
        return self._position

    def tell(self) -> int:
        """The current position."""
        return self._position

    def seekable(self) -> bool:
        """Always true. Archive libraries ask before they seek."""
        return True


class StoredFile(SeekableFile):
    """An archive that is open on this machine."""

    descriptor: int

    def __init__(self, descriptor: int, place: str, *, spares_cache: bool = False) -> None:
        self.descriptor = descriptor
        self._spares_cache = spares_cache
        self._place = place
        self._before = self._status()
        super().__init__(self._before.st_size)

    def read_some_at(self, start: int, count: int) -> bytes:
        """One read of the disk."""
        try:
            data = os.pread(self.descriptor, count, start)
        except OSError as error:
            raise unreadable(self._place, reason_for(error)) from None
        if not data:
            raise unreadable(self._place, CHANGED)
        return data

    def whole(self) -> Iterator[bytes]:
        """Every chunk. What lies far from the latest is evicted, whoever has read it."""
        for position in range(0, self.size, CHUNK_BYTES):
            if self._spares_cache and position > _CACHED_BEHIND and not position % _CACHED_BEHIND:
                evict(self.descriptor, 0, position - _CACHED_BEHIND)
                evict(self.descriptor, position + _CACHED_AHEAD)
            yield self.read_at(position, CHUNK_BYTES)

    def check_unchanged(self) -> None:
        """Raise UnreadableError if the file has changed since it was opened."""
        if fingerprint(self._status()) != fingerprint(self._before):
            raise unreadable(self._place, CHANGED)

    def _status(self) -> os.stat_result:
        try:
            return os.fstat(self.descriptor)
        except OSError as error:
            raise unreadable(self._place, reason_for(error)) from None


@contextmanager
def open_stored(path: Path) -> Iterator[StoredFile]:
    """Open an archive so that its bytes come from the medium, also for the 7z program."""
    descriptor = open_base(path)
    try:
        try:
            write_back_and_evict(descriptor)
        except OSError as error:
            raise unreadable(path, reason_for(error)) from None
        yield StoredFile(descriptor, str(path), spares_cache=True)
    finally:
        evict(descriptor)
        os.close(descriptor)


class FileSource(ByteSource):
    """The bytes of an archive that can be read at any offset."""

    def __init__(
        self, name: str, file: SeekableFile, request: ReadRequest, threads: Executor
    ) -> None:
        super().__init__(name, file.whole(), request, threads)
        self.file = file
        self.size = file.size

    def keep_up(self, position: int) -> None:
        """Hash as far as an unpacker has got, so that both share one read of the disk."""
        while self.position < position and next(self.chunks(), None):
            pass

    def finish(self) -> ArchiveDigests:
        """Give the archive's digests, unless the file changed while it was read."""
        digests = super().finish()
        self.file.check_unchanged()
        return digests
