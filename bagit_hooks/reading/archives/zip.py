"""Read a zip. `zipfile` parses it, but would decompress bzip2 and LZMA without any bound."""

import bz2
import lzma
import stat
import struct
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import IO, TypeVar, cast

from bagit_hooks.reading.archives.decompression import (
    LZMA_OPTIONS,
    RAW_DEFLATE,
    Inflater,
    one_stream,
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
    with_slashes,
)
from bagit_hooks.reading.archives.sources import FileSource
from bagit_hooks.reading.digests import CHUNK_BYTES
from bagit_hooks.reading.names import why_not_a_file
from bagit_hooks.reading.results import decode_path

T = TypeVar("T")

_IS_ENCRYPTED = 0x1
_NAME_IS_UTF8 = 0x800
_MADE_ON_UNIX = 3
_UNICODE_PATH_FIELD = 0x7075
_MOST_LITERAL_BITS = 4
_UNKNOWN_SIZE = b"\xff" * 8
_DEFLATE64 = 9
# Deflate64 can expand 30,000 times, and its decoder takes no bound.
_DEFLATE64_STEP = 1024
_PARSER_ERRORS = (zipfile.BadZipFile, OSError, EOFError, ValueError, struct.error, RuntimeError)


class Zip:
    """A zip archive, read by way of its central directory."""

    def __init__(self, source: FileSource) -> None:
        self._source = source
        try:
            self._zip = zipfile.ZipFile(cast(IO[bytes], source.file))
        except NotImplementedError as error:
            raise _unsupported(error) from None
        except _PARSER_ERRORS as error:
            message = f"is damaged or cut short: its index cannot be read ({error})"
            raise BadArchiveError(message) from None
        self._entries = sorted(self._zip.infolist(), key=lambda entry: entry.header_offset)
        names = with_slashes([_name_of(entry) for entry in self._entries])
        self.index = Index(names, sum(entry.file_size for entry in self._entries))

    def members(self) -> Generator[Member, None, None]:
        """Each member. An archive with any encrypted member is refused."""
        if any(entry.flag_bits & _IS_ENCRYPTED for entry in self._entries):
            raise BadArchiveError(ENCRYPTED)
        for name, entry in zip(self.index.names, self._entries, strict=True):
            mode = entry.external_attr >> 16 if entry.create_system == _MADE_ON_UNIX else 0
            if objection := why_not_a_file(mode):
                yield Member(name, MemberKind.IRREGULAR, detail=objection)
            elif name.endswith("/") or (stat.S_ISDIR(mode) and not entry.file_size):
                yield Member(name, MemberKind.FOLDER)
            else:
                size, crc = entry.file_size, entry.CRC
                yield Member(name, MemberKind.FILE, size, checked(self._content(entry), size, crc))

    def _content(self, entry: zipfile.ZipInfo) -> Iterator[bytes]:
        method, size = entry.compress_type, entry.file_size
        if method not in _METHODS:
            name = zipfile.compressor_names.get(method, f"number {method}")  # type: ignore[attr-defined]
            raise UnsupportedError(f"uses the compression method {name}, which ICAT cannot read")
        if entry.compress_size:
            yield from _METHODS[method](ChunkReader(self._packed(entry)), size)

    def _packed(self, entry: zipfile.ZipInfo) -> Iterator[bytes]:
        # Described as stored and without a checksum, the member comes out still packed.
        entry.compress_type, entry.file_size = zipfile.ZIP_STORED, entry.compress_size
        del entry.CRC
        file = _as_damage(partial(self._zip.open, entry))
        while chunk := _as_damage(partial(file.read, CHUNK_BYTES)):
            self._source.keep_up(self._source.file.tell())
            yield chunk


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
    """Zip's header is a version, a length and the properties; an .lzma file's, those and a size."""
    properties = b"".join(packed.up_to(9))[4:]
    # The first byte is (pb * 5 + lp) * 9 + lc. 7-Zip allows more literal bits than liblzma does.
    pb_and_lp, lc = divmod(properties[0], 9)
    if pb_and_lp < 5 * 5 and lc + pb_and_lp % 5 > _MOST_LITERAL_BITS:
        raise UnsupportedError(LZMA_OPTIONS)
    # The stream may have an end mark, which liblzma 5.2.5 rejects if it is also told the size.
    decompressor = lzma.LZMADecompressor(lzma.FORMAT_ALONE)
    return one_stream(properties + _UNKNOWN_SIZE, packed, decompressor, size)


def _deflated64(packed: ChunkReader, _size: int) -> Iterator[bytes]:
    """Windows Explorer's choice for large files."""
    import inflate64

    inflater = inflate64.Inflater()
    while data := packed.read_some(_DEFLATE64_STEP):
        yield _as_damage(partial(inflater.inflate, data))


_METHODS = {
    zipfile.ZIP_STORED: _stored,
    zipfile.ZIP_DEFLATED: _deflated,
    zipfile.ZIP_BZIP2: _bzip2,
    zipfile.ZIP_LZMA: _lzma,
    _DEFLATE64: _deflated64,
}


def _name_of(entry: zipfile.ZipInfo) -> str:
    """`zipfile` takes every name without the UTF-8 flag for code page 437, and few are."""
    if entry.flag_bits & _NAME_IS_UTF8:
        return entry.orig_filename
    stored = entry.orig_filename.encode("cp437")
    if name := _unicode_path(entry.extra, stored):
        return name
    try:
        return stored.decode("utf-8")
    except UnicodeDecodeError:
        return decode_path(stored) if entry.create_system == _MADE_ON_UNIX else entry.orig_filename


def _unicode_path(extra: bytes, stored_name: bytes) -> str | None:
    """Info-ZIP's extra field: a version, the CRC of the name that it stands for, and UTF-8."""
    while len(extra) >= 4:
        kind, length = struct.unpack_from("<HH", extra)
        field, extra = extra[4 : 4 + length], extra[4 + length :]
        if kind == _UNICODE_PATH_FIELD and field[:5] == struct.pack(
            "<BI", 1, zlib.crc32(stored_name)
        ):
            return decode_path(field[5:])
    return None
