"""The open epoch on disk: changes in the order they came. The head says how many are committed."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

from icat_plugin.files import File, Files
from icat_plugin.treappad import changesets
from icat_plugin.treappad.entries import Change, ChangeFields
from icat_plugin.treappad.hashing import damaged
from icat_plugin.treappad.head import JournalEnd
from icat_plugin.treappad.segments import BUFFER_SIZE, open_stored, open_to_append

PREFIX = "pending-"


class Journal:
    """`end` is how far this process has read or added, which may be past what is committed."""

    def __init__(self, files: Files, folder: Path, snapshot: int) -> None:
        self.end = JournalEnd()
        self._files = files
        self._path = folder / f"{PREFIX}{snapshot}"
        self._file: File | None = None
        self._unwritten = bytearray()

    def read_to(self, committed: JournalEnd) -> Iterator[Change]:
        """What others have added. Discard it all if this raises: the checksum comes last."""
        parts = self.end.parts
        for change in changesets.decode_changes(self._blocks_to(committed)):
            parts += 1
            yield change
        if parts != committed.parts:
            raise damaged(f"{self._path} does not hold as many entries as the head says")
        self.end = committed

    def add(self, changes: Sequence[ChangeFields]) -> None:
        if len(self._unwritten) >= BUFFER_SIZE:
            self._write()
        data, end = changesets.encode_run(changes), self.end
        self._unwritten += data
        self.end = JournalEnd(
            end.size + len(data), end.parts + len(changes), zlib.crc32(data, end.checksum)
        )

    def rewind(self, end: JournalEnd) -> None:
        """Take back what was added after `end`."""
        del self._unwritten[max(0, len(self._unwritten) - (self.end.size - end.size)) :]
        self.end = end

    def sync(self) -> None:
        self._write().sync()

    def close(self) -> None:
        if self._file:
            self._file.close()
            self._file = None

    def _write(self) -> File:
        written = self.end.size - len(self._unwritten)
        if self._file is None:
            self._file = open_to_append(self._files, self._path, written)
        self._file.write(bytes(self._unwritten), written)
        self._unwritten.clear()
        return self._file

    def _blocks_to(self, committed: JournalEnd) -> Iterator[bytes]:
        yield changesets.START
        position, checksum = self.end.size, self.end.checksum
        with closing(open_stored(self._files, self._path)) as file:
            while position < committed.size:
                block = file.read(min(BUFFER_SIZE, committed.size - position), position)
                if not block:
                    break
                position, checksum = position + len(block), zlib.crc32(block, checksum)
                yield block
        if (position, checksum) != (committed.size, committed.checksum):
            raise damaged(f"the entries in {self._path} do not match their checksum")
        yield changesets.END
