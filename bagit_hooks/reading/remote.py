"""Hash every file of a package that is a tree of files on a server, such as an object store."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from heapq import merge
from itertools import groupby
from typing import NamedTuple

from bagit_hooks.causes import Cause
from bagit_hooks.reading import names
from bagit_hooks.reading.digests import Hasher
from bagit_hooks.reading.directory import Workers
from bagit_hooks.reading.request import LimitCounter, LimitError, ReadRequest, oversized_tag_file
from bagit_hooks.reading.results import (
    BagReading,
    BagRemark,
    FileTable,
    Progress,
    Row,
    UnreadableError,
    decode_path,
    encode_path,
)
from bagit_hooks.reading.spill import SortedRecords, Span
from bagit_hooks.reading.storage import CHANGED

# One process cannot keep more requests busy than this.
MOST_CALLS = 16
_REPORT_BYTES = 4 << 20
_END_OF_PATH = b"\0\0"


class RemoteFile(NamedTuple):
    """A file as a server lists it. `mark` differs once the file has been replaced."""

    path: str
    size: int = 0
    mark: str = ""

    @property
    def is_folder(self) -> bool:
        """Whether it only stands for a folder."""
        return not self.size and (not self.path or self.path.endswith("/"))


class FileUnreadableError(UnreadableError):
    """One file could not be read, and the others may still be."""

    def __init__(self, cause: Cause, reason: str) -> None:
        super().__init__(cause)
        self.args = (cause, reason)
        self.reason = reason


class RemoteFolder(ABC):
    """A package's files on a server. Every failure is an UnreadableError."""

    @abstractmethod
    def listing(self) -> Iterable[RemoteFile]:
        """All the files as they are now, in any order. Some may be repeated."""

    @abstractmethod
    def chunks(self, file: RemoteFile) -> Generator[bytes, None, None]:
        """A file's bytes, if it is still as listed. Threads call this at once."""

    @abstractmethod
    def why_changed(self) -> Cause:
        """The cause for a package that changed while it was read."""


class Listing:
    """A folder's files at one time, each once and in order, in bounded memory."""

    def __init__(self, folder: RemoteFolder, progress: Progress) -> None:
        self._records = SortedRecords()
        self.listed_bytes = 0
        for file in folder.listing():
            if not file.is_folder:
                self.listed_bytes += file.size
                state = encode_path(f"{file.size} {file.mark}".replace("\0", ""))
                self._records.add(encode_path(file.path) + _END_OF_PATH + state)
            progress(0)

    def __iter__(self) -> Iterator[RemoteFile]:
        for path, records in groupby(self._records, _path_in):
            size, _, mark = decode_path(next(records).rpartition(_END_OF_PATH)[2]).partition(" ")
            yield RemoteFile(decode_path(path), int(size), mark)

    def changed_paths(self, later: "Listing") -> Iterator[str]:
        """The files that were replaced, added or removed between two listings."""
        both = merge(*((key for key, _ in groupby(one._records)) for one in (self, later)))
        unpaired = (record for record, same in groupby(both) if len(list(same)) == 1)
        return (decode_path(path) for path, _ in groupby(unpaired, _path_in))

    def close(self) -> None:
        """Free the temporary storage."""
        self._records.close()


def _path_in(record: bytes) -> bytes:
    return record.rpartition(_END_OF_PATH)[0]


def read_listed(folder: RemoteFolder, listing: Listing, request: ReadRequest) -> BagReading:
    """Hash the listed files. If the server goes away, what was read until then is kept."""
    top = (file.path for file in listing if "/" not in file.path)
    reading = BagReading("directory", FileTable(request.algorithms_for(top)))
    # Such a server has no empty folders, so a bag with no payload cannot show its own.
    reading.has_payload_folder = True
    calls = min(request.config.calls or request.config.workers, MOST_CALLS)
    try:
        with (
            ThreadPoolExecutor(request.config.workers) as hashers,
            closing(Workers(calls, calls, request.progress)) as workers,
        ):
            _RemoteRead(folder, request, reading, workers, hashers).run(listing)
    except LimitError as error:
        error.record(reading, request)
    except UnreadableError as error:
        reading.is_complete, reading.cause = False, error.cause
        reading.unreadable.append(BagRemark("", error.message.rstrip(".")))
    return reading


class _RemoteRead:
    """Downloads and hashes in threads, while the calling thread keeps the results."""

    def __init__(
        self,
        folder: RemoteFolder,
        request: ReadRequest,
        reading: BagReading,
        workers: Workers,
        hashers: Executor,
    ) -> None:
        self._folder, self._request, self._reading = folder, request, reading
        self._workers, self._hashers = workers, hashers

    def run(self, listing: Listing) -> None:
        request, reading = self._request, self._reading
        tally = LimitCounter(request.config.limits)
        for file in listing:
            path = file.path
            tally.count(path, is_folder=False)
            is_tag = request.validate and names.TAG_FILE.fullmatch(path)
            if names.inside_path(path) != path or not path:
                reading.irregular.append(BagRemark(path or "/", "is not a valid path for a file"))
            elif is_tag and file.size > request.config.limits.tag_file_size:
                raise oversized_tag_file(path, request.config.limits)
            elif is_tag or (request.keep and request.keep.fullmatch(path)):
                self._keep(file)
            else:
                # Further threads only cost time, unless this file alone would leave cores idle.
                is_most = file.size * request.config.workers > listing.listed_bytes
                task = partial(self._hash, file, self._hashers if is_most else None)
                self._workers.submit(task, partial(self._take, file))
        while self._workers.is_busy:
            self._workers.handle_event()
        # A server goes on sending the old bytes of a file that is replaced during its download.
        known = {remark.path for remark in reading.unreadable}
        with closing(Listing(self._folder, request.progress)) as later:
            for path in listing.changed_paths(later):
                if path not in known:
                    self._note(path, FileUnreadableError(self._folder.why_changed(), CHANGED))

    def _hash(
        self, file: RemoteFile, threads: Executor | None
    ) -> tuple[Row, int] | FileUnreadableError:
        """The file's row, and how many of its bytes are still to be reported."""
        hasher, reported = Hasher(self._reading.algorithms, threads), 0
        try:
            with closing(self._folder.chunks(file)) as chunks:
                for chunk in chunks:
                    hasher.update(chunk)
                    if hasher.size - reported >= _REPORT_BYTES:
                        self._workers.report(hasher.size - reported)
                        reported = hasher.size
        except FileUnreadableError as error:
            return error
        return (encode_path(file.path), hasher.size, hasher.digests()), hasher.size - reported

    def _take(self, file: RemoteFile, result: tuple[Row, int] | FileUnreadableError) -> None:
        if isinstance(result, FileUnreadableError):
            self._note(file.path, result)
        else:
            self._reading.files.add(*result[0])
            self._request.progress(result[1])

    def _keep(self, file: RemoteFile) -> None:
        hasher, kept = Hasher(self._reading.algorithms), self._reading.kept
        start = kept.spool.size
        try:
            with closing(self._folder.chunks(file)) as chunks:
                for chunk in chunks:
                    hasher.update(chunk)
                    kept.spool.append(chunk)
                    self._request.progress(len(chunk))
        except FileUnreadableError as error:
            self._note(file.path, error)
        else:
            kept.spans[file.path] = Span(start, kept.spool.size)
            self._reading.files.add(encode_path(file.path), hasher.size, hasher.digests())

    def _note(self, path: str, error: FileUnreadableError) -> None:
        self._reading.unreadable.append(BagRemark(path, f"could not be read: {error.reason}"))
        self._reading.cause = self._reading.cause or error.cause
        self._request.progress(0)
