"""Archives that are stored in several parts, read as the one file that the parts make up.

The place of such an archive is its first part, as in `bag.7z.001` or `bag.tar.aa`. That of a zip
with the parts `bag.z01`, `bag.z02` and `bag.zip` is the last, which holds the index.
"""

import os
import re
import string
import struct
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import accumulate, count, product, takewhile
from pathlib import Path
from typing import NamedTuple

from bagit_hooks.reading.archives import formats
from bagit_hooks.reading.archives.sources import SeekableFile, StoredFile, open_stored
from bagit_hooks.reading.storage import CHANGED, fingerprint, reason_for, unreadable
from icat_plugin.base.errors import NotFoundError

_ZIP_END = struct.Struct("<4s4H2LH")
_ZIP_END_MARK = b"PK\x05\x06"
_ZIP64_LOCATOR = struct.Struct("<4sLQL")
_ZIP64_END = struct.Struct("<4sQ2H2L4Q")
_LONGEST_ZIP_END = _ZIP64_END.size + _ZIP64_LOCATOR.size + _ZIP_END.size + 0xFFFF
_ZIP_PART = re.compile(r".+\.[zZ][0-9]{2,}", re.DOTALL)
# The unpacker and the whole-file hash are each in one part, and sometimes about to leave it.
_MOST_OPEN = 4


class ZipEnd(NamedTuple):
    """What the end of a zip says: the number of its last part, and where its index lies."""

    last_part: int
    index_part: int
    index_offset: int
    index_size: int


def zip_end(file: SeekableFile) -> ZipEnd | None:
    """Read the record at the end of a zip, if there is one."""
    tail = file.read_at(max(file.size - _LONGEST_ZIP_END, 0), _LONGEST_ZIP_END)
    at = tail.rfind(_ZIP_END_MARK, 0, len(tail) - _ZIP_END.size + len(_ZIP_END_MARK))
    if at < 0:
        return None
    _, last, first, _, _, size, offset, _ = _ZIP_END.unpack_from(tail, at)
    wide = at - _ZIP64_LOCATOR.size - _ZIP64_END.size
    if wide >= 0 and tail.startswith(b"PK\x06\x06", wide):
        *_, last, first, _, _, size, offset = _ZIP64_END.unpack_from(tail, wide)
    return ZipEnd(last, first, offset, size)


def plain_zip_end(index_size: int) -> bytes:
    """The end of a zip in one part, to follow an index that counts from its own start."""
    return _ZIP_END.pack(_ZIP_END_MARK, 0, 0, 0, 0, index_size, 0, 0)


class Parts(NamedTuple):
    """The files of an archive in order. `absent` names the part that would have to come next."""

    paths: list[Path]
    absent: str = ""


def parts_of(path: Path) -> Parts:
    """The parts that are there of the archive at `path`. Most archives are their only part."""
    if path.suffix.lower() == ".zip":
        return _zip_parts(path)
    return numbered_parts(path, os.path.isfile)


def numbered_parts(path: Path, is_there: Callable[[Path], bool]) -> Parts:
    """As `parts_of`, going by names alone, so that the parts may lie anywhere."""
    part = formats.numbered_part(path.name)
    if not part or not part.is_first:
        return Parts([path])
    names = (part.stem + number for number in _numbers_from(part.number))
    paths = [path]
    for name in names:
        if not is_there(path.with_name(name)):
            return Parts(paths, name)
        paths.append(path.with_name(name))
    return Parts(paths)


def _numbers_from(first: str) -> Iterator[str]:
    """The numbers after the first, as `7z -v` and `split` write them."""
    if first.isdigit():
        return (f"{number:0{len(first)}}" for number in count(int(first) + 1))
    letters = map("".join, product(string.ascii_lowercase, repeat=len(first)))
    next(letters)
    if len(first) != len("aa"):
        return letters
    # Unless it is given a length, GNU split goes from yz to zaaa.
    longer = ("z" + "".join(rest) for rest in product(string.ascii_lowercase, repeat=3))
    return (name for run in (takewhile("za".__gt__, letters), longer) for name in run)


def _zip_parts(path: Path) -> Parts:
    """The parts of a zip.

    The zip's own end says how many there are, so a stray `.z01` changes nothing.
    """
    stem = path.name[:-2]
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except OSError:
        return Parts([path])
    try:
        file = StoredFile(descriptor, str(path))
        end = zip_end(file)
        has_start = file.read_at(0, 4) == b"PK\x03\x04"
    finally:
        os.close(descriptor)
    paths: list[Path] = []
    for number in range(1, end.last_part + 1) if end else ():
        part = path.with_name(f"{stem}{number:02}")
        if not os.path.isfile(part):
            # A zip that starts as a whole one does is whole, whatever number its end gives.
            return Parts([path], "" if has_start and not paths else part.name)
        paths.append(part)
    return Parts([*paths, path])


def is_further_part(path: Path) -> bool:
    """Whether the name is that of a part of a split archive, and not of the archive's place."""
    part = formats.numbered_part(path.name)
    if not part:
        return _ZIP_PART.fullmatch(path.name) is not None
    if part.number.isdigit():
        zeroth = path.with_name(part.stem + "0" * len(part.number))
        return not part.is_first or (zeroth != path and os.path.lexists(zeroth))
    # Letters may as well be an extension, as in bag.tar.lz.
    firsts = (path.with_name(part.stem + first) for first in ("aa", "a" * len(part.number)))
    return not part.is_first and any(map(os.path.lexists, firsts))


def seems_split(path: Path) -> bool:
    """Whether the next name in a series lies beside it, as `xab` does beside `xaa`."""
    match = re.fullmatch(r"(.*?)(0+1|00+|aa)", path.name, re.DOTALL)
    return bool(match and os.path.isfile(path.with_name(match[1] + next(_numbers_from(match[2])))))


class JoinedFile(SeekableFile):
    """The parts of an archive, end to end. Only a few are open at a time."""

    def __init__(self, paths: list[Path]) -> None:
        self._paths = paths
        self._before = list(map(_fingerprint, paths))
        *self.part_starts, size = accumulate((mark[0] for mark in self._before), initial=0)
        super().__init__(size)
        self._open: dict[int, tuple[StoredFile, ExitStack]] = {}

    def read_some_at(self, start: int, count: int) -> bytes:
        """Bytes from the part that holds the offset."""
        number = bisect_right(self.part_starts, start) - 1
        data = self._part(number).read_at(start - self.part_starts[number], count)
        if not data:
            raise unreadable(self._paths[number], CHANGED)
        return data

    def whole(self) -> Iterator[bytes]:
        """Every chunk of each part, with the page cache spared as for a single file."""
        for path in self._paths:
            with _open_part(path) as file:
                yield from file.whole()

    def check_unchanged(self) -> None:
        """Raise UnreadableError if any part has changed since the read began."""
        for path, before in zip(self._paths, self._before, strict=True):
            if _fingerprint(path) != before:
                raise unreadable(path, CHANGED)

    def close(self) -> None:
        """Close the parts that are open."""
        while self._open:
            self._open.popitem()[1][1].close()

    def _part(self, number: int) -> StoredFile:
        if number not in self._open:
            if len(self._open) >= _MOST_OPEN:
                self._open.pop(next(iter(self._open)))[1].close()
            stack = ExitStack()
            self._open[number] = stack.enter_context(_open_part(self._paths[number])), stack
        return self._open[number][0]


@contextmanager
def _open_part(path: Path) -> Iterator[StoredFile]:
    with ExitStack() as stack:
        try:
            file = stack.enter_context(open_stored(path))
        except NotFoundError:
            raise unreadable(path, CHANGED) from None
        yield file


def _fingerprint(path: Path) -> tuple[int, int, int]:
    try:
        return fingerprint(path.stat())
    except OSError as error:
        raise unreadable(path, reason_for(error)) from None


@contextmanager
def open_archive(path: Path) -> Iterator[SeekableFile]:
    """Open the archive at a place, with all its parts."""
    paths, absent = parts_of(path)
    with open_stored(path) if len(paths) == 1 else closing(JoinedFile(paths)) as file:
        file.absent_part = absent
        yield file
