"""Read a zip. `zipfile` parses it, but would decompress bzip2 and LZMA without any bound."""

import bz2
import copy
import lzma
import stat
import struct
import zipfile
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from functools import partial
from typing import IO, TypeVar, cast

from bagit_hooks.reading.archives.decompression import (
    LZMA_OPTIONS,
    RAW_DEFLATE,
    Inflater,
    decompressed,
    one_stream,
    zstandard,
)
from bagit_hooks.reading.archives.members import (
    ENCRYPTED,
    BadArchiveError,
    ChunkReader,
    Index,
    Member,
    MemberKind,
    UnsupportedError,
    checked,
)
from bagit_hooks.reading.archives.sources import FileSource, SeekableFile
from bagit_hooks.reading.archives.split import plain_zip_end, zip_end
from bagit_hooks.reading.archives.zip_names import MADE_ON_UNIX, member_names
from bagit_hooks.reading.digests import CHUNK_BYTES
from bagit_hooks.reading.names import why_not_a_file

T = TypeVar("T")

_IS_ENCRYPTED = 0x1
_MOST_LITERAL_BITS = 4
_UNKNOWN_SIZE = b"\xff" * 8
_DEFLATE64 = 9
_ZSTANDARD = 93
# Enough of a manifest to tell the code page of the names.
_MOST_SAMPLED = 64 << 20
# Deflate64 can expand 30,000 times, and its decoder takes no bound.
_DEFLATE64_STEP = 1024
_PARSER_ERRORS = (zipfile.BadZipFile, OSError, EOFError, ValueError, struct.error, RuntimeError)


class Zip:
    """A zip archive, read by way of its central directory."""

    def __init__(self, source: FileSource) -> None:
        self._source = source
        try:
            self._zip = _opened(source.file)
        except NotImplementedError as error:
            raise _unsupported(error) from None
        except _PARSER_ERRORS as error:
            message = f"is damaged or cut short: its index cannot be read ({error})"
            raise BadArchiveError(message) from None
        self._entries = sorted(self._zip.infolist(), key=lambda entry: entry.header_offset)
        names = member_names(self._entries, self._sample)
        self.index = Index(names, sum(entry.file_size for entry in self._entries))

    def members(self) -> Generator[Member, None, None]:
        """Each member. An archive with any encrypted member is refused."""
        if any(entry.flag_bits & _IS_ENCRYPTED for entry in self._entries):
            raise BadArchiveError(ENCRYPTED)
        for name, entry in zip(self.index.names, self._entries, strict=True):
            mode = entry.external_attr >> 16 if entry.create_system == MADE_ON_UNIX else 0
            if objection := why_not_a_file(mode):
                yield Member(name, MemberKind.IRREGULAR, detail=objection)
            elif name.endswith("/") or (stat.S_ISDIR(mode) and not entry.file_size):
                yield Member(name, MemberKind.FOLDER)
            else:
                size, crc = entry.file_size, entry.CRC
                yield Member(name, MemberKind.FILE, size, checked(self._content(entry), size, crc))

    def _sample(self, entry: zipfile.ZipInfo) -> bytes:
        """The start of a member, out of turn. Damage is reported when its turn comes."""
        sample = bytearray()
        with suppress(BadArchiveError, UnsupportedError):
            for chunk in self._content(copy.copy(entry), is_in_turn=False):
                sample += chunk
                if len(sample) >= _MOST_SAMPLED:
                    break
        return bytes(sample)

    def _content(self, entry: zipfile.ZipInfo, is_in_turn: bool = True) -> Iterator[bytes]:
        method, size = entry.compress_type, entry.file_size
        if method not in _METHODS:
            name = zipfile.compressor_names.get(method, f"number {method}")  # type: ignore[attr-defined]
            raise UnsupportedError(f"uses the compression method {name}, which ICAT cannot read")
        if entry.compress_size:
            yield from _METHODS[method](ChunkReader(self._packed(entry, is_in_turn)), size)

    def _packed(self, entry: zipfile.ZipInfo, is_in_turn: bool) -> Iterator[bytes]:
        # Described as stored and without a checksum, the member comes out still packed.
        entry.compress_type, entry.file_size = zipfile.ZIP_STORED, entry.compress_size
        del entry.CRC
        file = _as_damage(partial(self._zip.open, entry))
        while chunk := _as_damage(partial(file.read, CHUNK_BYTES)):
            if is_in_turn:
                self._source.keep_up(cast(IO[bytes], self._zip.fp).tell())
            yield chunk


def _opened(file: SeekableFile) -> zipfile.ZipFile:
    """Open a zip, which may be split into parts.

    `zipfile` knows nothing of parts, in each of which the offsets start afresh.
    """
    end, starts = zip_end(file), file.part_starts
    if not end or not end.last_part or end.last_part + 1 != len(starts):
        return zipfile.ZipFile(cast(IO[bytes], file))
    try:
        index_start = starts[end.index_part] + end.index_offset
        whole = _WithEnd(file, index_start + end.index_size, plain_zip_end(end.index_size))
        archive = zipfile.ZipFile(cast(IO[bytes], whole))
        for entry in archive.infolist():
            entry.header_offset += starts[entry.volume] - index_start
            # Newer Pythons note where each member must end, from the offsets as they were.
            with suppress(AttributeError):
                entry._end_offset = None  # type: ignore[attr-defined,unused-ignore]
    except IndexError:
        raise zipfile.BadZipFile("it names a part that the archive does not have") from None
    return archive


class _WithEnd(SeekableFile):
    """The start of a file, followed by other bytes."""

    def __init__(self, file: SeekableFile, length: int, end: bytes) -> None:
        self._file, self._length, self._end = file, min(length, file.size), end
        super().__init__(self._length + len(end))

    def read_some_at(self, start: int, count: int) -> bytes:
        if start < self._length:
            return self._file.read_at(start, min(count, self._length - start))
        return self._end[start - self._length :][:count]

    def check_unchanged(self) -> None:
        self._file.check_unchanged()


def _as_damage(action: Callable[[], T]) -> T:
    try:
        return action()
    except NotImplementedError as error:
        raise _unsupported(error) from None
    except _PARSER_ERRORS as error:
        raise BadArchiveError(str(error)) from None


def _unsupported(error: NotImplementedError) -> UnsupportedError:
    return UnsupportedError(f"uses a part of the zip format that ICAT cannot read ({error})")


def _stored(packed: ChunkReader, size: int) -> Iterator[bytes]:
    return packed.up_to(size)


def _deflated(packed: ChunkReader, _size: int) -> Iterator[bytes]:
    return one_stream(b"", packed, Inflater(RAW_DEFLATE))


def _bzip2(packed: ChunkReader, _size: int) -> Iterator[bytes]:
    return one_stream(b"", packed, bz2.BZ2Decompressor())


def _lzma(packed: ChunkReader, size: int) -> Iterator[bytes]:
    """Unpack a member that is packed with LZMA.

    Zip's header is a version, a length and the properties; an .lzma file's, those and a size.
    """
    properties = b"".join(packed.up_to(9))[4:]
    # The first byte is (pb * 5 + lp) * 9 + lc. 7-Zip allows more literal bits than liblzma does.
    pb_and_lp, lc = divmod(properties[0], 9)
    if pb_and_lp < 5 * 5 and lc + pb_and_lp % 5 > _MOST_LITERAL_BITS:
        raise UnsupportedError(LZMA_OPTIONS)
    # The stream may have an end mark, which liblzma 5.2.5 rejects if it is also told the size.
    decompressor = lzma.LZMADecompressor(lzma.FORMAT_ALONE)
    return one_stream(properties + _UNKNOWN_SIZE, packed, decompressor, size)


def _deflated64(packed: ChunkReader, _size: int) -> Iterator[bytes]:
    """Unpack a member that is packed with Deflate64. Windows Explorer's choice for large files."""
    import inflate64

    inflater = inflate64.Inflater()
    while data := packed.read_some(_DEFLATE64_STEP):
        yield _as_damage(partial(inflater.inflate, data))


def _zstandard(packed: ChunkReader, _size: int) -> Iterator[bytes]:
    return decompressed(iter(partial(packed.read_some, CHUNK_BYTES), b""), zstandard)


_METHODS = {
    zipfile.ZIP_STORED: _stored,
    zipfile.ZIP_DEFLATED: _deflated,
    zipfile.ZIP_BZIP2: _bzip2,
    zipfile.ZIP_LZMA: _lzma,
    _DEFLATE64: _deflated64,
    _ZSTANDARD: _zstandard,
}
