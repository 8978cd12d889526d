"""Decompress a run of chunks, never holding more than a chunk of the output."""

import bz2
import lzma
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

from bagit_hooks.reading.archives.members import (
    CUT_SHORT,
    BadArchiveError,
    ChunkReader,
    UnsupportedError,
)
from bagit_hooks.reading.digests import CHUNK_BYTES

_GZIP = zlib.MAX_WBITS + 16
RAW_DEFLATE = -zlib.MAX_WBITS
LZMA_OPTIONS = "uses an LZMA filter or option that the liblzma of this machine lacks"
_INPUT_BYTES = 256 << 10
_SALVAGE_STEP = 4
# Python tells liblzma's errors apart only by their text.
_LZMA_LACKS = ("Invalid or unsupported options", "Unsupported integrity check")


class Decompressor(Protocol):
    """The interface that bz2 and lzma share."""

    @property
    def eof(self) -> bool:
        """Whether the end of the stream was reached."""

    @property
    def needs_input(self) -> bool:
        """Whether more output takes more input."""

    @property
    def unused_data(self) -> bytes:
        """The bytes that followed the end of the stream."""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        """Take more input, and give at most `max_length` bytes of output."""


class Inflater:
    """A `Decompressor` for zlib. It also gives what came before damage, which zlib drops."""

    def __init__(self, framing: int) -> None:
        self._state = zlib.decompressobj(framing)
        self._damage: zlib.error | None = None
        self.needs_input = True

    @property
    def eof(self) -> bool:
        """Whether the end of the stream was reached."""
        return self._state.eof

    @property
    def unused_data(self) -> bytes:
        """The bytes that followed the end of the stream."""
        return self._state.unused_data

    def decompress(self, data: bytes, max_length: int) -> bytes:
        """Inflate more input. What precedes damage is given first, and the next call raises."""
        if self._damage:
            raise self._damage
        data = self._state.unconsumed_tail + data
        before = self._state.copy()
        try:
            output = self._state.decompress(data, max_length)
        except zlib.error as error:
            self._damage, self.needs_input = error, False
            steps = range(0, len(data), _SALVAGE_STEP)
            return _until_error(before.decompress(data[at : at + _SALVAGE_STEP]) for at in steps)
        self.needs_input = len(output) < max_length
        return output


def _until_error(pieces: Iterator[bytes]) -> bytes:
    output = bytearray()
    try:
        for piece in pieces:
            output += piece
    except zlib.error:
        return bytes(output)
    return bytes(output)


class _Zstandard:
    """A `Decompressor` for one Zstandard frame, whose errors are those of bz2."""

    def __init__(self) -> None:
        if sys.version_info >= (3, 14):
            from compression import zstd
        else:
            from backports import zstd

        # By default the library refuses the large windows of `zstd --long`.
        window = zstd.DecompressionParameter.window_log_max
        self._state = zstd.ZstdDecompressor(options={window: window.bounds()[1]})
        self._error = zstd.ZstdError

    @property
    def eof(self) -> bool:
        return self._state.eof

    @property
    def needs_input(self) -> bool:
        return self._state.needs_input

    @property
    def unused_data(self) -> bytes:
        return self._state.unused_data

    def decompress(self, data: bytes, max_length: int) -> bytes:
        try:
            return self._state.decompress(data, max_length)
        except self._error as error:
            # The library tells its errors apart only by their text.
            if "Allocation error" in str(error):
                raise MemoryError from None
            if "Dictionary mismatch" in str(error):
                raise UnsupportedError("needs the Zstandard dictionary that packed it") from None
            raise OSError(str(error)) from None


def zstandard() -> Decompressor:
    """A decompressor for one Zstandard frame."""
    return _Zstandard()


TAR_DECOMPRESSORS: dict[str, Callable[[], Decompressor]] = {
    "tar.gz": lambda: Inflater(_GZIP),
    "tar.bz2": bz2.BZ2Decompressor,
    "tar.xz": lzma.LZMADecompressor,
    "tar.zst": zstandard,
}


def decompressed(chunks: Iterable[bytes], new: Callable[[], Decompressor]) -> Iterator[bytes]:
    """The content of a run of compressed streams.

    Parallel compressors write many streams one after another, and tapes pad with zeros.
    """
    source = ChunkReader(chunks)
    data = source.read_some(_INPUT_BYTES)
    while data:
        decompressor = new()
        yield from one_stream(data, source, decompressor)
        data = decompressor.unused_data.lstrip(b"\0")
        while not data and (more := source.read_some(_INPUT_BYTES)):
            data = more.lstrip(b"\0")


def one_stream(
    data: bytes, source: ChunkReader, decompressor: Decompressor, most: int = sys.maxsize
) -> Iterator[bytes]:
    """The stream that starts with `data` and goes on in `source`, up to `most` bytes of it."""
    while most:
        try:
            output = decompressor.decompress(data, min(most, CHUNK_BYTES))
        except (OSError, zlib.error, lzma.LZMAError) as error:
            if str(error) in _LZMA_LACKS:
                raise UnsupportedError(LZMA_OPTIONS) from None
            raise BadArchiveError(f"is damaged: it cannot be decompressed ({error})") from None
        most -= len(output)
        if output:
            yield output
        if decompressor.eof:
            return
        data = source.read_some(_INPUT_BYTES) if decompressor.needs_input else b""
        if not data and not output and decompressor.needs_input:
            raise BadArchiveError(CUT_SHORT)
