"""Unpack one block of a 7z archive without the 7z program.

py7zr decompresses. Filters, which 7-Zip adds unasked to sound files and programs, are undone by
liblzma, because py7zr fails on many pairs of a filter and a compressor.
"""

import lzma
from collections.abc import Iterable, Iterator
from typing import Any

from py7zr.compressor import SevenZipDecompressor

from bagit_hooks.reading.archives.members import BadArchiveError, UnsupportedError
from bagit_hooks.reading.archives.sevenzip_index import COPY, Block
from bagit_hooks.reading.archives.sources import SeekableFile
from bagit_hooks.reading.digests import CHUNK_BYTES
from icat_plugin.base.errors import IcatError

_FEED_BYTES = 64 << 10
_TRICKLE_BYTES = 64
_DELTA = b"\x03"
_PROGRAM_FILTERS = {
    b"\x03\x03\x01\x03": lzma.FILTER_X86,
    b"\x03\x03\x02\x05": lzma.FILTER_POWERPC,
    b"\x03\x03\x04\x01": lzma.FILTER_IA64,
    b"\x03\x03\x05\x01": lzma.FILTER_ARM,
    b"\x03\x03\x07\x01": lzma.FILTER_ARMTHUMB,
    b"\x03\x03\x08\x05": lzma.FILTER_SPARC,
}
# An LZMA2 stream may hold pieces that are not compressed: a mark, a length and the bytes.
_PLAIN_PIECE = b"\x01"
_PLAIN_PIECE_BYTES = 64 << 10
_LZMA2_END = b"\x00"
_NEEDS_PROGRAM = "uses a compression method that only the 7z program can unpack, if any can"


def unpacked(block: Block, file: SeekableFile) -> Iterator[bytes]:
    """The block's content.

    Raises:
        UnsupportedError: The block may be sound, but its methods cannot be undone here.
        BadArchiveError: A method that is known here has rejected the bytes.
    """
    steps = _steps(block)
    coders = block.folder.coders
    if steps and not _filter_for(coders[steps[0]]):
        first = steps.pop(0)
        chunks = _decompressed(coders[first], block.folder.unpacksizes[first], block, file)
    else:
        chunks = file.chunks(block.start, block.start + block.packed_size)
    for step in steps:
        if not (options := _filter_for(coders[step])):
            raise UnsupportedError(_NEEDS_PROGRAM)
        chunks = _unfiltered(chunks, options)
    yield from chunks


def _steps(block: Block) -> list[int]:
    """The numbers of the coders that change the bytes, from the stored end to the content."""
    folder = block.folder
    if any((coder["numinstreams"], coder["numoutstreams"]) != (1, 1) for coder in folder.coders):
        raise UnsupportedError(_NEEDS_PROGRAM)
    following = {bond.outcoder: bond.incoder for bond in folder.bindpairs}
    order = list(folder.packed_indices[:1])
    while order and order[-1] in following:
        order.append(following.pop(order[-1]))
    if sorted(order) != list(range(len(folder.coders))):
        raise UnsupportedError(_NEEDS_PROGRAM)
    return [step for step in order if folder.coders[step]["method"] != COPY]


def _filter_for(coder: dict[str, Any]) -> dict[str, int] | None:
    """liblzma's options for the coder, if it is a filter that liblzma has."""
    method, properties = coder["method"], coder.get("properties") or b""
    if method == _DELTA and len(properties) == 1:
        return {"id": lzma.FILTER_DELTA, "dist": properties[0] + 1}
    if method in _PROGRAM_FILTERS and not properties:
        return {"id": _PROGRAM_FILTERS[method]}
    return None


def _unfiltered(chunks: Iterable[bytes], options: dict[str, int]) -> Iterator[bytes]:
    """Undo a filter. liblzma does that only after LZMA2, so the bytes are framed as LZMA2."""
    framing = {"id": lzma.FILTER_LZMA2, "dict_size": _PLAIN_PIECE_BYTES}
    try:
        decoder = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=[options, framing])
    except lzma.LZMAError:
        raise UnsupportedError(_NEEDS_PROGRAM) from None
    for chunk in chunks:
        for start in range(0, len(chunk), _PLAIN_PIECE_BYTES):
            piece = chunk[start : start + _PLAIN_PIECE_BYTES]
            yield decoder.decompress(_PLAIN_PIECE + (len(piece) - 1).to_bytes(2, "big") + piece)
    yield decoder.decompress(_LZMA2_END)


def _decompressed(
    coder: dict[str, Any], size: int, block: Block, file: SeekableFile
) -> Iterator[bytes]:
    try:
        decoder = SevenZipDecompressor([coder], block.packed_size, [size], None)
    except Exception:  # noqa: BLE001 - no stored byte has been read, so this shows no damage
        raise UnsupportedError(_NEEDS_PROGRAM) from None
    feed, left = _Feed(file, block.start), size
    try:
        while left:
            position, wanted = feed.position, min(left, CHUNK_BYTES)
            output = bytes(decoder.decompress(feed, wanted))
            if not output and feed.position == position:
                return
            feed.is_needed = len(output) < wanted // 2
            left -= len(output)
            yield output
    except (IcatError, MemoryError):
        raise
    except Exception as error:  # noqa: BLE001 - each decoder has its own kind of error
        raise BadArchiveError(str(error)) from None


class _Feed:
    """Hands py7zr its input a little at a time.

    py7zr reads on every call, needed or not, and would pile the whole archive up in memory.
    """

    def __init__(self, file: SeekableFile, start: int) -> None:
        self._file = file
        self.position = start
        self.is_needed = True

    def read(self, count: int) -> bytes:
        # Never nothing, which some decoders take for the end.
        most = _FEED_BYTES if self.is_needed else _TRICKLE_BYTES
        data = self._file.read_at(self.position, min(count, most))
        self.position += len(data)
        return data
