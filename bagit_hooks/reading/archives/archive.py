"""Read a bag that is an archive, from a file or from a stream."""

from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from itertools import chain
from pathlib import Path

from bagit_hooks.reading.archives import formats
from bagit_hooks.reading.archives.contents import Contents, Layout, check_expansion
from bagit_hooks.reading.archives.decompression import TAR_DECOMPRESSORS, decompressed
from bagit_hooks.reading.archives.members import (
    Archive,
    BadArchiveError,
    Index,
    Member,
    ProgramFailedError,
    UnsupportedError,
)
from bagit_hooks.reading.archives.sources import ByteSource, FileSource, SeekableFile, StoredFile
from bagit_hooks.reading.archives.split import is_further_part, open_archive, seems_split
from bagit_hooks.reading.archives.tar import Tar
from bagit_hooks.reading.digests import USUAL_ALGORITHMS, with_sha256
from bagit_hooks.reading.names import inside_path
from bagit_hooks.reading.request import LimitError, ReadRequest
from bagit_hooks.reading.results import BagReading, BagRemark
from bagit_hooks.reading.spill import Spool


def read_archive_file(path: Path, request: ReadRequest) -> BagReading:
    """Read the bag in an archive on disk, without unpacking it."""
    with open_archive(path) as file:
        reading = read_seekable(file, path.name, request)
    if reading.lacks_end_mark or (reading.faults and not reading.is_complete):
        _explain_parts(reading, path, file.absent_part)
    return reading


def _explain_parts(reading: BagReading, path: Path, absent: str) -> None:
    """Say so if the faults may come from an archive that is split into parts.

    A part of a split archive looks damaged when it is read without the others.
    """
    if is_further_part(path):
        advice = "name its first part, or the one that ends in .zip"
        reading.faults[:] = [BagRemark("", f"{path.name} is a part of a split archive; {advice}")]
        reading.is_complete = False
    elif absent and reading.faults:
        message = f"{path.name} is split into parts, and is damaged or lacks {absent}"
        reading.faults.insert(0, BagRemark("", message))
    elif absent:
        message = f"{path.name} is split into parts, and may lack {absent}"
        reading.warnings.append(BagRemark("", message))
    elif reading.faults and seems_split(path):
        advice = "name them after the whole archive, as in bag.7z.001 or bag.tar.aa"
        reading.faults.insert(0, BagRemark("", f"{path.name} seems split into parts; {advice}"))


def read_archive_stream(chunks: Iterator[bytes], name: str, request: ReadRequest) -> BagReading:
    """Read the bag in an archive that arrives in chunks. A zip or 7z is spooled first."""
    start = b""
    while len(start) < formats.TAR_BLOCK and (chunk := next(chunks, None)) is not None:
        start += chunk
    chunks = chain([start], chunks)
    if formats.container_of(start) in formats.INDEXED:
        return _read_spooled(chunks, name, request)
    with ThreadPoolExecutor(request.config.workers) as threads:
        return _Pass(ByteSource(name, chunks, request, threads), start, request, threads).run()


def members_of(file: SeekableFile, request: ReadRequest) -> Generator[Member, None, None]:
    """An archive's members, unhashed. Raises the errors of `members`, and LimitError."""
    with ThreadPoolExecutor(1) as threads:
        source = FileSource("The archive", file, request, threads)
        start = file.read_at(0, formats.TAR_BLOCK)
        archive = _Pass(source, start, request, threads).open(use_7z=False)
        if archive.index:
            check_expansion(archive.index.unpacked_size, source, request.config.limits)
        yield from archive.members()


def _read_spooled(chunks: Iterable[bytes], name: str, request: ReadRequest) -> BagReading:
    with closing(Spool()) as spool:
        for chunk in chunks:
            spool.append(chunk)
            request.progress(len(chunk))
        # The bytes are counted already, but the caller must still be able to cancel.
        counted = replace(request, progress=lambda _: request.progress(0))
        return read_seekable(StoredFile(spool.fileno(), name), name, counted)


def read_seekable(file: SeekableFile, name: str, request: ReadRequest) -> BagReading:
    """Read the bag in an archive that can be read at any offset, wherever it is stored."""
    start = file.read_at(0, formats.TAR_BLOCK)
    with ThreadPoolExecutor(request.config.workers) as threads:

        def new_pass() -> _Pass:
            return _Pass(FileSource(name, file, request, threads), start, request, threads)

        first = new_pass()
        try:
            reading = first.run(use_7z=request.config.reading.use_7z)
        except ProgramFailedError:
            reading = new_pass().run()
        if not set(first.needed_algorithms) <= set(reading.algorithms):
            # A tar whose manifest has an unusual algorithm.
            reading.close()
            reading = new_pass().run(algorithms=first.needed_algorithms)
    file.check_unchanged()
    return reading


class _Pass:
    """One read of an archive from start to end."""

    def __init__(
        self, source: ByteSource, start: bytes, request: ReadRequest, threads: Executor
    ) -> None:
        self._source = source
        self._start = start
        self._container = formats.container_of(start)
        self._request = request
        self._threads = threads
        self.needed_algorithms = request.algorithms

    def run(self, use_7z: bool = False, algorithms: tuple[str, ...] = ()) -> BagReading:
        source, request = self._source, self._request
        contents = Contents(source, request.algorithms, request, self._threads)
        stop: Exception | None = None
        has_end_mark = True
        try:
            archive = self.open(use_7z)
            if archive.index:
                check_expansion(archive.index.unpacked_size, source, request.config.limits)
            algorithms = algorithms or self._foreseen_algorithms(archive.index)
            contents = Contents(source, algorithms, request, self._threads)
            with closing(archive.members()) as members:
                for member in members:
                    contents.add(member)
            has_end_mark = not isinstance(archive, Tar) or archive.has_end_mark
        except (BadArchiveError, UnsupportedError, LimitError) as error:
            stop = error
        except MemoryError:
            stop = UnsupportedError("needs more memory to unpack than is free")
        self.needed_algorithms = contents.needed_algorithms()
        # A download with no end mark may have been cut between two members.
        is_whole = stop is None and (has_end_mark or isinstance(source, FileSource))
        reading = contents.as_reading(self._container, is_whole=is_whole)
        if isinstance(stop, LimitError):
            stop.record(reading, request)
            return reading
        reading.archive = source.finish()
        reading.is_complete = stop is None
        if not has_end_mark:
            message = f"{source.name} has no end mark, so only its manifests show that it is whole"
            reading.warnings.append(BagRemark("", message))
            reading.lacks_end_mark = True
        if stop:
            remarks = reading.faults if isinstance(stop, BadArchiveError) else reading.unreadable
            remarks.insert(0, BagRemark("", f"{source.name} {stop}"))
        return reading

    def open(self, use_7z: bool) -> Archive:
        source, container = self._source, self._container
        if container == "tar":
            return Tar(source.chunks())
        if container in TAR_DECOMPRESSORS:
            return Tar(self._bounded(decompressed(source.chunks(), TAR_DECOMPRESSORS[container])))
        # These two are slow to import.
        if container == "zip" and isinstance(source, FileSource):
            from bagit_hooks.reading.archives.zip import Zip

            return Zip(source)
        if container == "7z" and isinstance(source, FileSource):
            from bagit_hooks.reading.archives.sevenzip import SevenZip

            return SevenZip(source, use_7z)
        if formats.is_openpgp(self._start):
            raise BadArchiveError("is encrypted with OpenPGP (GPG); decrypt it first")
        if name := formats.unread_format(self._start):
            raise UnsupportedError(f"is packed with {name}, which ICAT cannot read")
        if not self._start:
            raise BadArchiveError("is an empty file")
        raise BadArchiveError("is not a 7z, zip or tar archive, or is damaged at its start")

    def _bounded(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """Pass on the unpacked chunks, within the limit on expansion.

        Headers and padding belong to no member, but can be made to expand too.
        """
        unpacked = 0
        for chunk in chunks:
            unpacked += len(chunk)
            check_expansion(unpacked, self._source, self._request.config.limits)
            yield chunk

    def _foreseen_algorithms(self, index: Index | None) -> tuple[str, ...]:
        request = self._request
        if index is None:
            # The manifests may come last, and a second read would cost more than these digests.
            return with_sha256(request.algorithms + (USUAL_ALGORITHMS if request.validate else ()))
        layout = Layout()
        paths = [path for path in map(inside_path, index.names) if path and layout.see(path)]
        base = layout.base
        return request.algorithms_for(p.removeprefix(base) for p in paths if p.startswith(base))
