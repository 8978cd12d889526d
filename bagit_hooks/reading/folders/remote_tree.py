"""A plain folder on a server, as the search for its checksum lists sees it."""

import errno
import io
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, BinaryIO

from bagit_hooks.reading.folders.locating import Tree
from bagit_hooks.reading.remote import FileUnreadableError, Listing, RemoteFile, RemoteFolder

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer


class RemoteTree(Tree):
    """The files of one listing."""

    def __init__(self, folder: RemoteFolder, listing: Listing) -> None:
        super().__init__(-1)
        self._folder, self._files = folder, listing
        self._latest = RemoteFile("")

    def paths(self) -> Iterator[str]:
        """Every file."""
        for file in self._files:
            self._latest = file
            yield file.path

    def open(self, path: str) -> BinaryIO:
        """The content of the file that `paths` gave last. Reading it raises OSError."""
        assert path == self._latest.path
        return io.BufferedReader(_Download(self._folder, self._latest))

    def names(self, folder: str) -> Iterable[str]:
        """The names in a folder."""
        return self._by_folder.get(folder, ())

    @cached_property
    def _by_folder(self) -> dict[str, set[str]]:
        folders = defaultdict(set)
        for path, _, _ in self._files:
            while path:
                path, _, name = path.rpartition("/")
                folders[path].add(name)
        return folders


class _Download(io.RawIOBase):
    """A file as a stream. To go back in it starts the download again."""

    def __init__(self, folder: RemoteFolder, file: RemoteFile) -> None:
        self._folder, self._file = folder, file
        self._chunks: Generator[bytes, None, None] = folder.chunks(file)
        self._piece, self._start, self._position = b"", 0, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        if self._position < self._start:
            self._chunks.close()
            self._chunks, self._piece, self._start = self._folder.chunks(self._file), b"", 0
        return self._position

    def readinto(self, buffer: "WriteableBuffer") -> int:
        while self._start + len(self._piece) <= self._position < self._file.size:
            try:
                self._start, self._piece = self._start + len(self._piece), next(self._chunks)
            except FileUnreadableError as error:
                raise OSError(errno.EIO, error.reason) from None
        view, at = memoryview(buffer), self._position - self._start
        data = self._piece[at : at + len(view)]
        view[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        self._chunks.close()
        super().close()
