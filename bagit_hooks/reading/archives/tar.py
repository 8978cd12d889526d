"""Read a tar as a stream, more strictly than `tarfile` does alone.

Left to itself it takes a damaged header for the end of the archive, keeps every header in
memory, and reads an extended header of any length.
"""

import re
import stat
import tarfile
from collections.abc import Generator, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import IO, cast

from bagit_hooks.reading.archives.formats import TAR_BLOCK, TAR_CHECKSUM, is_tar_header
from bagit_hooks.reading.archives.members import (
    CUT_SHORT,
    BadArchiveError,
    ChunkReader,
    Member,
    MemberKind,
)
from bagit_hooks.reading.digests import CHUNK_BYTES
from bagit_hooks.reading.names import why_not_a_file

# Room for the extended attributes or the sparse map of any real file.
_MOST_HEADER_BYTES = 16 << 20
_END_BLOCK = bytes(TAR_BLOCK)
_GNU_FOLDER_LISTING = b"D"
_GNU_VOLUME_LABEL = b"V"
_GNU_MAGIC = slice(257, 265), b"ustar  \0"
_GNU_TIMES = slice(345, 369)
_TWO_TIMES = re.compile(rb"(?:[0-7 \0]{12}|[\x80\xff].{11}){2}", re.DOTALL)
_MODES = {
    tarfile.SYMTYPE: stat.S_IFLNK,
    tarfile.FIFOTYPE: stat.S_IFIFO,
    tarfile.CHRTYPE: stat.S_IFCHR,
    tarfile.BLKTYPE: stat.S_IFBLK,
}
_PARSER_ERRORS = (tarfile.TarError, ValueError, LookupError, RecursionError)


class Tar:
    """A tar archive, read once from start to end."""

    index = None

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._stream = _ForwardFile(chunks)
        self._tar: tarfile.TarFile | None = None
        self.has_end_mark = True

    def members(self) -> Generator[Member, None, None]:
        """Each member, as its header is reached."""
        while header := self._next_header():
            if header.isreg():
                yield Member(header.name, MemberKind.FILE, header.size, self._content(header))
            elif header.isdir() or header.type == _GNU_FOLDER_LISTING:
                yield Member(header.name, MemberKind.FOLDER)
            elif header.islnk():
                yield Member(header.name, MemberKind.HARD_LINK, detail=header.linkname)
            elif header.type != _GNU_VOLUME_LABEL:
                objection = why_not_a_file(_MODES.get(header.type, 0)) or "is not a regular file"
                yield Member(header.name, MemberKind.IRREGULAR, detail=objection)
        if self.has_end_mark:
            self._check_end()

    def _next_header(self) -> tarfile.TarInfo | None:
        stream = self._stream
        if self._tar and stream.ends_before(self._tar.offset):
            self.has_end_mark = False
            return None
        stream.header_end = stream.position + _MOST_HEADER_BYTES
        try:
            if self._tar is None:
                file = cast(IO[bytes], stream)
                self._tar = tarfile.TarFile(fileobj=file, encoding="utf-8")
            header = self._tar.next()
        except _PARSER_ERRORS as error:
            if error is stream.failure:
                raise
            raise self._bad_header() from None
        stream.header_end = None
        self._tar.members.clear()  # type: ignore[attr-defined]
        if (header is None and stream.last_read != _END_BLOCK) or (header and header.size < 0):
            raise self._bad_header()
        return header

    def _bad_header(self) -> BadArchiveError:
        if self._stream.position <= TAR_BLOCK:
            return BadArchiveError("is compressed, but what it holds is not a tar archive")
        if self._stream.is_exhausted:
            return BadArchiveError(CUT_SHORT)
        return BadArchiveError(f"is damaged: a header near byte {self._stream.position:,} is wrong")

    def _content(self, header: tarfile.TarInfo) -> Iterator[bytes]:
        if header.sparse is None:
            return self._stream.up_to(header.offset_data + header.size)
        return self._sparse_content(header)

    def _sparse_content(self, header: tarfile.TarInfo) -> Iterator[bytes]:
        """`sparse` gives the offset and length of each part that is stored; the rest is zeros."""
        done = 0
        for start, length in cast(list[tuple[int, int]], header.sparse):
            if not length:
                continue
            if not done <= start < start + length <= header.size:
                raise BadArchiveError(f"is damaged: the sparse map of {header.name} is wrong")
            yield from _zeros(start - done)
            yield from self._stream.up_to(self._stream.position + length)
            done = start + length
        yield from _zeros(header.size - done)

    def _check_end(self) -> None:
        """Read to the very end, where a compressed stream has its checksum."""
        stream = self._stream
        second_end_block = stream.read(TAR_BLOCK)
        # Some programs fill the rest of their last record with whatever was in memory.
        padding = [stream.read(TAR_BLOCK) for _ in range(tarfile.RECORDSIZE // TAR_BLOCK)]
        rest = chain([second_end_block], iter(partial(stream.read_some, CHUNK_BYTES), b""))
        if any(map(is_tar_header, padding)) or any(chunk.strip(b"\0") for chunk in rest):
            raise BadArchiveError("is damaged: there is more data after its end mark")


def _without_times(block: bytes) -> bytes:
    """A header block that `tarfile` can read.

    Incremental GNU headers have two times where `tarfile` expects the start of the name.
    """
    where, magic = _GNU_MAGIC
    times = block[_GNU_TIMES]
    if block[where] != magic or not times[:1].strip(b"\0") or not _TWO_TIMES.fullmatch(times):
        return block
    if not is_tar_header(block):
        return block
    header = bytearray(block)
    header[_GNU_TIMES], header[TAR_CHECKSUM] = bytes(len(times)), b" " * 8
    header[TAR_CHECKSUM] = b"%06o\0 " % sum(header)
    return bytes(header)


def _zeros(count: int) -> Iterator[bytes]:
    block = bytes(min(count, CHUNK_BYTES))
    for start in range(0, count, CHUNK_BYTES):
        yield block[: count - start]


class _ForwardFile(ChunkReader):
    """The file object that `tarfile` reads headers from."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        super().__init__(self._watched(chunks))
        self.header_end: int | None = None
        self.last_read = b""
        self.is_exhausted = False
        # What the source raised, which must not be taken for a fault of the archive.
        self.failure: Exception | None = None

    def read(self, count: int) -> bytes:
        if count < 0 or (self.header_end and self.position + count > self.header_end):
            raise BadArchiveError("is damaged: a header has an impossible length")
        data = self.read_some(count)
        while len(data) < count and (more := self.read_some(count - len(data))):
            data += more
        self.last_read = data
        return _without_times(data) if count == TAR_BLOCK else data

    def ends_before(self, header: int) -> bool:
        """Go to where a header is due. Say whether the stream has only zeros left, and too few.

        Some programs stop after the last member's content, with no padding or end mark.
        """
        # Content that nobody has read must be there too. Only its padding may be absent.
        self.seek(max(self.position, header - TAR_BLOCK + 1) if header >= self.position else header)
        wanted = header - self.position + TAR_BLOCK
        ahead = self.peek(wanted)
        if len(ahead) < wanted and not ahead.strip(b"\0"):
            return True
        self.skip_to(header)
        return False

    def seek(self, position: int) -> None:
        if position < self.position:
            raise BadArchiveError("is damaged: a member overlaps the next")
        self.skip_to(position)

    def tell(self) -> int:
        return self.position

    def _watched(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        try:
            yield from chunks
        except Exception as error:
            self.failure = error
            raise
        self.is_exhausted = True
