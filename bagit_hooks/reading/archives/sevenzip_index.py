"""Read the index of a 7z archive with py7zr's parser, keeping each name exactly as stored."""

import io
import re
import stat
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple, cast

from py7zr import archiveinfo
from py7zr.exceptions import PasswordRequired, UnsupportedCompressionMethodError
from py7zr.properties import PROPERTY

from bagit_hooks.reading.archives.members import (
    CUT_SHORT,
    ENCRYPTED,
    BadArchiveError,
    UnsupportedError,
)
from bagit_hooks.reading.archives.sources import SeekableFile
from bagit_hooks.reading.results import decode_path
from icat_plugin.base.errors import IcatError

_START_HEADER_BYTES = 32
_AES = b"\x06\xf1\x07\x01"
COPY = b"\x00"
_HAS_UNIX_MODE = 0x8000
# 7-Zip keeps a byte of a name that is not UTF-8 as one of these private characters.
_ESCAPED_BYTE = re.compile("[\uef80-\uefff]")

# py7zr stops at 65,536 streams, but an AIP packed without compression has one for each file.
archiveinfo.MAX_NUMSTREAMS = archiveinfo.MAX_NUMFOLDERS = 1 << 23


class Block(NamedTuple):
    """One compressed stream, holding one file or many. The format calls it a folder."""

    folder: archiveinfo.Folder
    start: int
    packed_size: int
    size: int

    @property
    def is_copy(self) -> bool:
        """Whether the block is stored without compression."""
        return [coder["method"] for coder in self.folder.coders] == [COPY]


class Content(NamedTuple):
    """Where a member's bytes lie in an unpacked block, and their CRC."""

    block: Block
    offset: int
    size: int
    crc: int | None


class IndexEntry(NamedTuple):
    """One member, as the 7z index lists it."""

    name: str
    mode: int
    content: Content | None


def read_index(file: SeekableFile) -> list[IndexEntry]:
    """List a 7z archive's members. Raises if the index is encrypted, damaged or unsupported."""
    try:
        return list(_entries(_read_header(file)))
    except PasswordRequired:
        raise BadArchiveError(ENCRYPTED) from None
    except UnsupportedCompressionMethodError:
        raise UnsupportedError("has an index packed by a method that ICAT cannot read") from None
    except (BadArchiveError, UnsupportedError, IcatError, MemoryError):
        raise
    except Exception as error:  # noqa: BLE001 - py7zr fails in many ways on a damaged index
        if "exceeds limit" in str(error):
            raise UnsupportedError(f"has a larger index than ICAT can read ({error})") from None
        raise BadArchiveError(f"is damaged: its index cannot be read ({error})") from None


def _read_header(file: SeekableFile) -> "_Header":
    stream = cast(BinaryIO, file)
    if file.size < _START_HEADER_BYTES:
        raise BadArchiveError(CUT_SHORT)
    start = archiveinfo.SignatureHeader.retrieve(stream)
    position = _START_HEADER_BYTES + start.nextheaderofs
    if position + start.nextheadersize > file.size:
        raise BadArchiveError(CUT_SHORT)
    data = file.read_at(position, start.nextheadersize)
    if zlib.crc32(data) != start.nextheadercrc:
        raise ValueError("wrong checksum")
    return cast(_Header, _Header.retrieve(stream, io.BytesIO(data), _START_HEADER_BYTES))


def _entries(header: "_Header") -> Iterator[IndexEntry]:
    if header.files_info is None:
        return
    contents = iter(list(_contents(header.main_streams)) if header.main_streams else ())
    is_empty_file = iter(header.files_info.emptyfiles)
    for file in header.files_info.files:
        attributes = file.get("attributes") or 0
        mode = attributes >> 16 if attributes & _HAS_UNIX_MODE else 0
        if not file["emptystream"]:
            yield IndexEntry(file["filename"], mode, next(contents))
        elif next(is_empty_file, False):
            yield IndexEntry(file["filename"], mode, None)
        else:
            yield IndexEntry(file["filename"], stat.S_IFDIR, None)


def _contents(streams: Any) -> Iterator[Content]:
    """Where the content of each file that has any lies, in order."""
    packs, parts = streams.packinfo, streams.substreamsinfo
    first_pack = part = 0
    for number, folder in enumerate(streams.unpackinfo.folders):
        if any(coder["method"] == _AES for coder in folder.coders):
            raise BadArchiveError(ENCRYPTED)
        start = _START_HEADER_BYTES + packs.packpos + packs.packpositions[first_pack]
        packed_size = sum(packs.packsizes[first_pack : first_pack + len(folder.packed_indices)])
        first_pack += len(folder.packed_indices)
        block, offset = Block(folder, start, packed_size, folder.get_unpack_size()), 0
        for _ in range(parts.num_unpackstreams_folders[number] if parts else 1):
            size = parts.unpacksizes[part] if parts and parts.unpacksizes else block.size
            if size < 0:
                raise ValueError("negative size")
            crc = parts.digests[part] if parts and parts.digestsdefined[part] else None
            yield Content(block, offset, size, crc)
            offset += size
            part += 1


class _FilesInfo(archiveinfo.FilesInfo):
    def _read_name(self, buffer: BinaryIO) -> None:
        """py7zr's own turns every backslash into a slash."""
        names = buffer.read().decode("utf-16-le").split("\0")[:-1]
        for file, name in zip(self.files, names, strict=True):
            file["filename"] = _with_escaped_bytes(name)


def _with_escaped_bytes(name: str) -> str:
    return _ESCAPED_BYTE.sub(lambda found: decode_path(bytes([ord(found[0]) & 0xFF])), name)


class _Header(archiveinfo.Header):
    def _extract_header_info(self, fp: BinaryIO) -> None:
        """The index has passed its checksum by now, so what cannot be parsed is not damage."""
        try:
            self._read_sections(fp)
        except Exception as error:  # noqa: BLE001 - py7zr refuses what it lacks in many ways
            raise UnsupportedError(f"has an index that ICAT cannot read ({error})") from None

    def _read_sections(self, fp: BinaryIO) -> None:
        section = fp.read(1)
        if section == PROPERTY.MAIN_STREAMS_INFO:
            self.main_streams = archiveinfo.StreamsInfo.retrieve(fp)
            section = fp.read(1)
        if section == PROPERTY.FILES_INFO:
            self.files_info = _FilesInfo.retrieve(fp)
            section = fp.read(1)
        if section != PROPERTY.END:
            raise ValueError("unknown section")
