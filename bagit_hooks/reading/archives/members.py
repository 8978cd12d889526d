"""What every archive format is reduced to."""

import zlib
from collections.abc import Generator, Iterable, Iterator
from enum import Enum, auto
from typing import NamedTuple, Protocol

ENCRYPTED = "is encrypted; decrypt it first"
CUT_SHORT = "is cut short (truncated)"


class MemberKind(Enum):
    """What sort of thing an archive's member is."""

    FILE = auto()
    FOLDER = auto()
    HARD_LINK = auto()
    IRREGULAR = auto()


class Member(NamedTuple):
    """One file, folder or link in an archive.

    `chunks` can be read until the next member is asked for.
    """

    name: str
    kind: MemberKind
    size: int = 0
    chunks: Iterable[bytes] = ()
    # A hard link's target, or what is wrong with an irregular member.
    detail: str = ""


class Index(NamedTuple):
    """What a zip or 7z says that it holds, before any member is read."""

    names: list[str]
    unpacked_size: int


class Archive(Protocol):
    """What the readers of zip, tar and 7z have in common."""

    @property
    def index(self) -> Index | None:
        """What is known before any member is read. A tar tells nothing."""

    def members(self) -> Generator[Member, None, None]:
        """Each member, in the order in which to read them."""


class BadArchiveError(Exception):
    """Damage that ends the read of an archive.

    The message completes a sentence that starts with the archive's name.
    """


class UnsupportedError(Exception):
    """The archive may be sound, but cannot be unpacked here. Worded as `BadArchiveError`."""


class BadMemberError(Exception):
    """One member is damaged, and the next may be sound."""


class ProgramFailedError(Exception):
    """The 7z program did not deliver, so the archive must be read again without it."""


def checked(chunks: Iterable[bytes], size: int, crc: int | None) -> Iterator[bytes]:
    """A member's chunks, held to what the archive's index says of it."""
    actual_crc = 0
    try:
        for chunk in chunks:
            size -= len(chunk)
            if size < 0:
                break
            actual_crc = zlib.crc32(chunk, actual_crc)
            yield chunk
    except BadArchiveError:
        raise BadMemberError("cannot be unpacked, because the archive is damaged") from None
    if size or crc not in (None, actual_crc):
        raise BadMemberError("is damaged: it fails the archive's own checksum (CRC)")


def with_slashes(names: list[str]) -> list[str]:
    """The members' names, with slashes between their folders.

    Some Windows tools separate folders with a backslash. Elsewhere it is part of a name.
    """
    if any("/" in name.rstrip("/") for name in names):
        return names
    return [name.replace("\\", "/") for name in names]


class ChunkReader:
    """Reads given amounts from a run of chunks."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks = iter(chunks)
        self._chunk = b""
        self._used = 0
        self.position = 0

    def read_some(self, most: int) -> bytes:
        """The next bytes, up to the given count. Empty only at the end."""
        while self._used == len(self._chunk):
            chunk = next(self._chunks, None)
            if chunk is None:
                return b""
            self._chunk, self._used = chunk, 0
        piece = self._chunk[self._used : self._used + most]
        self._used += len(piece)
        self.position += len(piece)
        return piece

    def peek(self, count: int) -> bytes:
        """The next `count` bytes, or all that are left, without moving on."""
        while len(self._chunk) - self._used < count:
            chunk = next(self._chunks, None)
            if chunk is None:
                break
            self._chunk, self._used = self._chunk[self._used :] + chunk, 0
        return self._chunk[self._used : self._used + count]

    def up_to(self, end: int) -> Iterator[bytes]:
        """The bytes from here to the offset `end`. Raises if the stream stops short."""
        while self.position < end:
            piece = self.read_some(end - self.position)
            if not piece:
                raise BadArchiveError(CUT_SHORT)
            yield piece

    def skip_to(self, end: int) -> None:
        """Read and drop the bytes up to the offset `end`."""
        for _ in self.up_to(end):
            pass
