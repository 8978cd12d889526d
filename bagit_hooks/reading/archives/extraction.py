"""Take chosen files out of an archive, in one pass where that will do."""

from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from functools import partial

from bagit_hooks.reading.archives.archive import members_of
from bagit_hooks.reading.archives.contents import Layout
from bagit_hooks.reading.archives.members import (
    BadArchiveError,
    BadMemberError,
    Member,
    MemberKind,
    ProgramFailedError,
    UnsupportedError,
)
from bagit_hooks.reading.archives.sources import SeekableFile
from bagit_hooks.reading.digests import CHUNK_BYTES
from bagit_hooks.reading.names import inside_path
from bagit_hooks.reading.request import LimitError, ReadingConfig, ReadRequest
from bagit_hooks.reading.results import Progress
from bagit_hooks.reading.spill import Span, Spool

_Files = Generator[tuple[str, Iterable[bytes]], None, None]
_CANNOT_GO_ON = (BadArchiveError, UnsupportedError, LimitError, ProgramFailedError)


def extract_members(
    file: SeekableFile, spellings: Mapping[str, str], progress: Progress, config: ReadingConfig
) -> _Files:
    """The wanted files. `spellings` leads from each name that one may have to its path.

    Only the end of a tar shows which folder is the bag. So the first pass goes by how each name
    ends, and a second fetches what that got wrong, and what was stored as a hard link.
    """
    request = ReadRequest(False, ("sha256",), progress, None, config)
    layout, given = Layout(), set[tuple[str, str]]()
    holders: dict[str, str] = {}
    for name, member in _members(file, request):
        layout.see(name)
        endings = list(filter(spellings.__contains__, _endings(name)))
        if endings and member.kind is MemberKind.HARD_LINK:
            holders[name] = inside_path(member.detail) or ""
        elif endings and member.kind is MemberKind.FILE:
            holders[name] = name
            given.add((name, spellings[endings[0]]))
            yield spellings[endings[0]], _until_failure(member.chunks)
    left = defaultdict(list)
    for spelling, path in spellings.items():
        holder = holders.get(layout.base + spelling)
        if holder and (holder, path) not in given:
            left[holder].append(path)
    for name, member in _members(file, request) if left else ():
        if name in left and member.kind is MemberKind.FILE:
            yield from _for_each(left[name], _until_failure(member.chunks))


def _members(file: SeekableFile, request: ReadRequest) -> Iterator[tuple[str, Member]]:
    """All but folders, as far as the archive can be read."""
    with suppress(*_CANNOT_GO_ON), closing(members_of(file, request)) as members:
        for member in members:
            if member.kind is not MemberKind.FOLDER and (name := inside_path(member.name)):
                yield name, member
            # The next member of a 7z starts where this one ends.
            for _ in _until_failure(member.chunks):
                request.progress(0)


def _endings(name: str) -> Iterator[str]:
    while name:
        yield name
        name = name.partition("/")[2]


def _for_each(paths: list[str], chunks: Iterable[bytes]) -> _Files:
    with closing(Spool()) as spool:
        for chunk in chunks:
            spool.append(chunk)
        for path in paths:
            with spool.open(Span(0, spool.size)) as stream:
                yield path, iter(partial(stream.read, CHUNK_BYTES), b"")


def _until_failure(chunks: Iterable[bytes]) -> Iterator[bytes]:
    with suppress(BadMemberError, *_CANNOT_GO_ON):
        # Not `yield from`, which would close the member if the caller gives up on it.
        for chunk in chunks:  # noqa: UP028
            yield chunk
