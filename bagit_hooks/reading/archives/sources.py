"""An archive's stored bytes, which are hashed as a whole while its members are read."""

import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor

from bagit_hooks.reading.digests import CHUNK_BYTES, Hasher, digest_slices
from bagit_hooks.reading.request import Request
from bagit_hooks.reading.results import ArchiveDigests
from bagit_hooks.reading.storage import CHANGED, fingerprint, reason_for, unreadable


class Source:
    """Bytes that can be read once, from start to end."""

    def __init__(
        self, name: str, chunks: Iterable[bytes], request: Request, threads: Executor
    ) -> None:
        self.name = name
        self.size: int | None = None
        self._chunks = iter(chunks)
        self._request = request
        self._hasher = Hasher(request.algorithms, threads)

    @property
    def position(self) -> int:
        return self._hasher.size

    def chunks(self) -> Iterator[bytes]:
        """From wherever the last caller left off."""
        for chunk in self._chunks:
            self._hasher.update(chunk)
            self._request.progress(len(chunk))
            yield chunk

    def finish(self) -> ArchiveDigests:
        for _ in self.chunks():
            pass
        joined, slices = self._hasher.digests(), digest_slices(self._request.algorithms)
        return ArchiveDigests(self.position, {name: joined[at] for name, at in slices.items()})


class StoredFile:
    """An open archive. Its I/O errors are no OSError, so no library takes them for damage."""

    def __init__(self, descriptor: int, place: str) -> None:
        self.descriptor = descriptor
        self._place = place
        self._position = 0
        self._before = self._status()
        self.size = self._before.st_size

    def read_at(self, start: int, count: int) -> bytes:
        count = min(count, self.size - start)
        if count <= 0:
            return b""
        try:
            data = os.pread(self.descriptor, count, start)
        except OSError as error:
            raise unreadable(self._place, reason_for(error)) from None
        if not data:
            raise unreadable(self._place, CHANGED)
        return (
            data
            if len(data) == count
            else data + self.read_at(start + len(data), count - len(data))
        )

    def chunks(self, start: int, end: int) -> Iterator[bytes]:
        for position in range(start, min(end, self.size), CHUNK_BYTES):
            yield self.read_at(position, min(CHUNK_BYTES, end - position))

    def check_unchanged(self) -> None:
        if fingerprint(self._status()) != fingerprint(self._before):
            raise unreadable(self._place, CHANGED)

    def _status(self) -> os.stat_result:
        try:
            return os.fstat(self.descriptor)
        except OSError as error:
            raise unreadable(self._place, reason_for(error)) from None

    # What zipfile and py7zr need of a file object.

    def read(self, count: int = -1) -> bytes:
        data = self.read_at(self._position, self.size if count < 0 else count)
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}[whence]
        if origin + offset < 0:
            raise OSError("an offset lies before the start of the file")
        self._position = origin + offset
        return self._position

    def tell(self) -> int:
        return self._position

    def seekable(self) -> bool:
        return True


class FileSource(Source):
    def __init__(self, name: str, file: StoredFile, request: Request, threads: Executor) -> None:
        super().__init__(name, file.chunks(0, file.size), request, threads)
        self.file = file
        self.size = file.size

    def keep_up(self, position: int) -> None:
        """Hash as far as an unpacker has got, so that both share one read of the disk."""
        while self.position < position and next(self.chunks(), None):
            pass

    def finish(self) -> ArchiveDigests:
        digests = super().finish()
        self.file.check_unchanged()
        return digests
