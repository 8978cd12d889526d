"""Read a 7z archive with py7zr's decoders, or faster with the 7z program.

Names, sizes and checksums always come from the index. The program only supplies bytes.
"""

import shutil
import stat
import subprocess
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from functools import partial
from typing import IO, cast

from bagit_hooks.reading.archives.members import (
    BadMemberError,
    ChunkReader,
    Index,
    Member,
    MemberKind,
    ProgramFailedError,
    checked,
    with_slashes,
)
from bagit_hooks.reading.archives.sevenzip_blocks import unpacked
from bagit_hooks.reading.archives.sevenzip_index import Block, Content, read_index
from bagit_hooks.reading.archives.sources import FileSource
from bagit_hooks.reading.digests import CHUNK_BYTES
from bagit_hooks.reading.names import why_not_a_file

_PROGRAMS = ("7z", "7zz", "7za")


class SevenZip:
    """A 7z archive, unpacked by the 7z program if one is in use, and otherwise in Python."""

    def __init__(self, source: FileSource, use_program: bool) -> None:
        self._source = source
        self._entries = read_index(source.file)
        names = with_slashes([entry.name for entry in self._entries])
        contents = [entry.content for entry in self._entries if entry.content]
        self.index = Index(names, sum(content.size for content in contents))
        self._program = None
        self._descriptor = source.file.descriptor if use_program else None
        if self._descriptor is not None and not all(content.block.is_copy for content in contents):
            self._program = next(filter(None, map(shutil.which, _PROGRAMS)), None)
        self._block: Block | None = None
        self._reader = ChunkReader(())
        self._output_end = 0

    def members(self) -> Generator[Member, None, None]:
        """Each member, in the order of the index."""
        with ExitStack() as stack:
            if self._program and self._descriptor is not None:
                self._reader = ChunkReader(_run(self._program, self._descriptor, stack))
            for name, (_, mode, content) in zip(self.index.names, self._entries, strict=True):
                self._output_end += content.size if content else 0
                if objection := why_not_a_file(mode):
                    yield Member(
                        name, MemberKind.IRREGULAR, content.size if content else 0, (), objection
                    )
                elif content:
                    read = self._from_program if self._program else self._from_decoder
                    yield Member(name, MemberKind.FILE, content.size, read(content))
                else:
                    yield Member(name, MemberKind.FOLDER if stat.S_ISDIR(mode) else MemberKind.FILE)

    def _from_program(self, content: Content) -> Iterator[bytes]:
        """A member's bytes, from the 7z program.

        The program writes all members one after another.
        """
        try:
            yield from self._checked(content, self._output_end - content.size)
        except BadMemberError:
            # It may be the program that is at fault, and the later members are out of step.
            raise ProgramFailedError from None

    def _from_decoder(self, content: Content) -> Iterator[bytes]:
        if content.block is not self._block:
            self._block = content.block
            self._reader = ChunkReader(unpacked(content.block, self._source.file))
        yield from self._checked(content, content.offset)

    def _checked(self, content: Content, start: int) -> Iterator[bytes]:
        return checked(self._chunks(content, start), content.size, content.crc)

    def _chunks(self, content: Content, start: int) -> Iterator[bytes]:
        block, done = content.block, content.offset
        self._reader.skip_to(start)
        for chunk in self._reader.up_to(start + content.size):
            done += len(chunk)
            self._source.keep_up(block.start + block.packed_size * done // block.size)
            yield chunk


def _run(program: str, descriptor: int, stack: ExitStack) -> Iterator[bytes]:
    """Start the 7z program, and give its output.

    By descriptor, so that it reads the very file that is open, whatever its name.
    """
    try:
        process = subprocess.Popen(
            [program, "x", "-so", "-t7z", f"/dev/fd/{descriptor}"],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            pass_fds=[descriptor],
        )
    except OSError:
        raise ProgramFailedError from None
    stack.enter_context(process)
    stack.callback(process.kill)
    return iter(partial(cast(IO[bytes], process.stdout).read, CHUNK_BYTES), b"")
