"""Hash every file of a bag that is a directory."""

import os
import stat
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from itertools import islice
from pathlib import Path

from bagit_hooks.reading import names
from bagit_hooks.reading.digests import Hasher
from bagit_hooks.reading.request import LimitError, Request, Tally, oversized_tag_file
from bagit_hooks.reading.results import (
    BagReading,
    FileTable,
    Problem,
    Row,
    encode_path,
)
from bagit_hooks.reading.small_files import Batch, hash_small_files
from bagit_hooks.reading.spill import Span
from bagit_hooks.reading.storage import OpenFile, ReadError, list_folder, open_base, unreadable
from bagit_hooks.reading.workers import Helpers, Workers

_BATCH_FILES = 256
# About what can be hashed in the time that a helper process takes to start.
_FILES_BEFORE_HELPERS = 2000


def read_directory(path: Path, request: Request) -> BagReading:
    with ExitStack() as stack:
        base = open_base(path)
        stack.callback(os.close, base)
        try:
            algorithms = request.algorithms_for(name for name, _ in list_folder(base, ""))
        except ReadError as error:
            raise unreadable(path, error.reason) from None
        reading = BagReading("directory", FileTable(algorithms))
        try:
            _DirectoryRead(base, request, reading, stack).run()
        except LimitError as error:
            error.record(reading, request)
        return reading


class _DirectoryRead:
    """Small files go in batches, to helper processes if there are many; large ones to threads."""

    def __init__(self, base: int, request: Request, reading: BagReading, stack: ExitStack) -> None:
        self._base = base
        self._request = request
        self._reading = reading
        self._tally = Tally(request.config.limits)
        self._large_files: list[bytes] = []
        self._worker_count = request.config.workers
        self._hash_threads = None
        if len(reading.algorithms) > 1 and self._worker_count > 1:
            self._hash_threads = stack.enter_context(ThreadPoolExecutor(self._worker_count))
        self._helpers = stack.enter_context(closing(Helpers(base, reading.algorithms)))
        self._workers = stack.enter_context(closing(Workers(self._worker_count, request.progress)))
        self._paths = stack.enter_context(closing(self._walk()))

    def run(self) -> None:
        while batch := list(islice(self._paths, _BATCH_FILES)):
            if self._tally.files > _FILES_BEFORE_HELPERS and self._worker_count > 1:
                task = partial(self._helpers.hash_small_files, batch)
                self._workers.submit(task, self._take_batch)
            else:
                self._take_batch(hash_small_files(self._base, batch, self._reading.algorithms))
            self._start_large_files()
        while self._workers.is_busy:
            self._workers.handle_event()
            self._start_large_files()

    def _walk(self) -> Generator[bytes, None, None]:
        """The files that are still to be hashed. All else is dealt with on the way."""
        folders = [""]
        while folders:
            folder = folders.pop()
            try:
                yield from self._walk_folder(folder, folders)
            except ReadError as error:
                self._reading.unreadable.append(error.problem)

    def _walk_folder(self, folder: str, folders: list[str]) -> Iterator[bytes]:
        prefix = f"{folder}/" if folder else ""
        keep, count = self._request.keep, self._tally.count
        may_hold_tags = self._request.validate and not folder
        for name, mode in list_folder(self._base, folder):
            path = prefix + name
            count(path, mode == stat.S_IFDIR)
            if mode == stat.S_IFDIR:
                folders.append(path)
                self._reading.has_payload_folder |= path == names.PAYLOAD_FOLDER
            elif mode != stat.S_IFREG:
                self._reading.irregular.append(Problem(path, names.why_not_a_file(mode)))
            elif may_hold_tags and names.TAG_FILE.fullmatch(path):
                self._keep(path, is_tag=True)
            elif keep and keep.fullmatch(path):
                self._keep(path, is_tag=False)
            else:
                yield encode_path(path)

    def _take_batch(self, batch: Batch) -> None:
        rows, left = batch
        files = self._reading.files
        before = files.total_bytes
        for path, size, digests in rows:
            files.add(path, size, digests)
        self._large_files += left
        self._request.progress(files.total_bytes - before)

    def _start_large_files(self) -> None:
        while self._large_files:
            self._workers.submit(partial(self._hash_file, self._large_files.pop()), self._take_file)

    def _hash_file(self, path: bytes) -> Row | Problem:
        hasher = Hasher(self._reading.algorithms, self._hash_threads)
        try:
            with OpenFile(self._base, path) as file:
                for chunk in file.chunks(self._workers.report):
                    hasher.update(chunk)
        except ReadError as error:
            return error.problem
        return path, hasher.size, hasher.digests()

    def _take_file(self, result: Row | Problem) -> None:
        if isinstance(result, Problem):
            self._reading.unreadable.append(result)
        else:
            self._reading.files.add(*result)

    def _keep(self, path: str, is_tag: bool) -> None:
        hasher = Hasher(self._reading.algorithms)
        kept, limits = self._reading.kept, self._request.config.limits
        start = kept.spool.size
        try:
            with OpenFile(self._base, encode_path(path)) as file:
                if is_tag and file.size > limits.tag_file_size:
                    raise oversized_tag_file(path, limits)
                for chunk in file.chunks(self._request.progress):
                    hasher.update(chunk)
                    kept.spool.append(chunk)
        except ReadError as error:
            self._reading.unreadable.append(error.problem)
        else:
            kept.spans[path] = Span(start, kept.spool.size)
            self._reading.files.add(encode_path(path), hasher.size, hasher.digests())
