"""A package's objects, in the two forms that the readers take: a folder, or a seekable archive."""

import os
from bisect import bisect_right
from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

from bagit_hooks.causes import Cause, because
from bagit_hooks.reading.archives.formats import has_archive_extension, numbered_part
from bagit_hooks.reading.archives.sources import SeekableFile
from bagit_hooks.reading.archives.split import numbered_parts
from bagit_hooks.reading.digests import CHUNK_BYTES
from bagit_hooks.reading.remote import RemoteFile, RemoteFolder
from bagit_hooks.reading.results import UnreadableError
from bagit_hooks.stores.objects.bucket import Bucket

# The unpacker and the whole-file hash share the latest pieces, so each is downloaded once.
_PIECES_HELD = 16
_MOST_DOWNLOADS = 3


def content_of(bucket: Bucket) -> "Prefix | Archive | None":
    """What lies at the bucket's place, or None if there is nothing."""
    key = bucket.key
    is_named_so = has_archive_extension(key) or numbered_part(os.path.basename(key))
    found = bucket.find(key) if is_named_so else None
    # Some programs leave an empty object where a folder is or was.
    if not (found and found.size) and bucket.has_files(bucket.prefix):
        return Prefix(bucket)
    if found:
        return Archive(bucket, _parts(bucket, found))
    found = bucket.find(key) if key and not is_named_so else None
    return Archive(bucket, [found]) if found and found.size else None


def _parts(bucket: Bucket, first: RemoteFile) -> list[RemoteFile]:
    folder, slash, name = first.path.rpartition("/")
    if not (part := numbered_part(name)):
        return [first]
    start = folder + slash + part.stem
    beside = {
        part.stem + one.path: one._replace(path=start + one.path)
        for one in bucket.objects(start, is_shallow=True)
    }
    paths = numbered_parts(Path(name), lambda path: path.name in beside).paths
    return [first, *(beside[path.name] for path in paths[1:])]


def _changed(bucket: Bucket) -> Cause:
    return because("s3-changed", place=bucket.place)


class Prefix(RemoteFolder):
    """A package with an object for each file."""

    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket

    def listing(self) -> Iterator[RemoteFile]:
        """The objects, by their paths in the package."""
        return self._bucket.objects(self._bucket.prefix)

    def chunks(self, file: RemoteFile) -> Generator[bytes, None, None]:
        """Download one object."""
        return self._bucket.download(file._replace(path=self._bucket.prefix + file.path))

    def why_changed(self) -> Cause:
        """The cause "s3-changed"."""
        return _changed(self._bucket)


@dataclass
class _Download:
    """A download that is under way, and the offset in the archive that it has reached."""

    chunks: Generator[bytes, None, None]
    position: int
    end: int


class Archive(SeekableFile):
    """An archive in one object or several, read by ranges.

    A jump fetches one piece. Reading on from there starts a download that runs to the end.
    """

    def __init__(self, bucket: Bucket, parts: list[RemoteFile]) -> None:
        self._bucket, self.parts = bucket, parts
        *self.part_starts, size = accumulate((part.size for part in parts), initial=0)
        super().__init__(size)
        self._pieces: deque[tuple[int, bytes]] = deque(maxlen=_PIECES_HELD)
        self._downloads: list[_Download] = []

    def read_some_at(self, start: int, count: int) -> bytes:
        """Bytes from a piece that is held, or else from the server."""
        while True:
            for at, piece in reversed(self._pieces):
                if at <= start < at + len(piece):
                    return piece[start - at : start - at + count]
            download = self._download_for(start)
            piece = next(download.chunks, b"")
            if not piece:
                raise UnreadableError(_changed(self._bucket))
            self._pieces.append((download.position, piece))
            download.position += len(piece)

    def check_unchanged(self) -> None:
        """Ask the server whether each object is still the one that was opened."""
        if any(self._bucket.find(part.path) != part for part in self.parts):
            raise UnreadableError(_changed(self._bucket))

    def close(self) -> None:
        """End the downloads that are under way."""
        while self._downloads:
            self._downloads.pop().chunks.close()

    def _download_for(self, offset: int) -> _Download:
        near = [one for one in self._downloads if 0 <= offset - one.position < CHUNK_BYTES]
        download = next((one for one in near if offset < one.end), None)
        if download:
            self._downloads.remove(download)
        else:
            number = bisect_right(self.part_starts, offset) - 1
            base, part = self.part_starts[number], self.parts[number]
            start = (offset - base) // CHUNK_BYTES * CHUNK_BYTES
            end = part.size if near else min(start + CHUNK_BYTES, part.size)
            chunks = self._bucket.download(part, start, end, CHUNK_BYTES)
            download = _Download(chunks, base + start, base + end)
        self._downloads.append(download)
        if len(self._downloads) > _MOST_DOWNLOADS:
            self._downloads.pop(0).chunks.close()
        return download
