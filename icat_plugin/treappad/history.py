"""The skip list on disk. Every read is verified against the token that it was opened with.

It has no commit point of its own: its owner appends, syncs, then stores the new token. Whatever
lies past that token is dropped by the next append.
"""

import struct
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

from icat_plugin.base import formats
from icat_plugin.base.errors import NotFoundError, TamperedError
from icat_plugin.base.files import File, Files
from icat_plugin.treappad.format import skiplist
from icat_plugin.treappad.format.hashing import damaged, version_byte
from icat_plugin.treappad.format.records import MAX_RECORD, Record, Token, record_hash
from icat_plugin.treappad.tree.segments import open_stored, open_to_append

_SLOT = struct.Struct(">QI32s")  # a record's offset, its length, and the authenticator
_RECORDS, _INDEX = "records", "index"
_REMEMBERED = 4096


class History:
    """The records from 0 up to `newest`, which is None while there are none."""

    def __init__(self, files: Files, folder: Path, newest: Token | None) -> None:
        self.newest = newest
        self._files = files
        self._folder = folder
        self._open: dict[str, File] = {}
        self._verified: dict[int, bytes] = {}

    def __len__(self) -> int:
        return self.newest.number + 1 if self.newest else 0

    def token(self, number: int) -> Token:
        """A snapshot's token, verified against the newest. Raises `NotFoundError` past the end."""
        if not self.newest or not 0 <= number <= self.newest.number:
            raise NotFoundError(f"There is no snapshot {number}.", "See `icat status`.")
        if len(self._verified) > _REMEMBERED:
            self._verified.clear()
        self._verified[self.newest.number] = self.newest.authenticator
        if number not in self._verified:
            path = list(skiplist.hops(self.newest.number, number))
            start = max(position for position, hop in enumerate(path) if hop in self._verified)
            for hop in path[start:]:
                self._hop(hop)
        return Token(number, self._verified[number])

    def record(self, number: int) -> Record:
        """A snapshot's record, verified against the newest token."""
        self.token(number)
        record = Record.decode(self._hop(number)[0])
        if record.number != number:
            raise damaged(f"snapshot {number} calls itself {record.number}")
        return record

    def records(self, start: int = 0, stop: int | None = None) -> Iterator[Record]:
        """The records from `start` up to, and without, `stop`, each checked to follow the last."""
        before = self.record(start - 1) if 0 < start < len(self) else None
        for number in range(start, len(self) if stop is None else stop):
            record = self.record(number)
            _check_follows(before, record)
            yield record
            before = record

    def noted_records(self) -> list[Record]:
        """Every record that has notes, oldest first."""
        noted = [self.record(self.record(len(self) - 1).latest_noted)] if self.newest else []
        while noted and noted[-1].number:
            noted.append(self.record(noted[-1].last_noted))
        return noted[::-1]

    def void_ranges(self) -> list[range]:
        """The snapshots that loss records have set aside."""
        return [lost for r in self.noted_records() if (lost := range(r.base + 1, r.number))]

    def is_void(self, number: int) -> bool:
        """Whether a later record declares this snapshot lost."""
        return any(number in lost for lost in self.void_ranges())

    def extends(self, older: Token) -> bool:
        """Whether this list begins with the list of `older`. Raises if it is damaged."""
        if older.number >= len(self) or self.token(older.number) != older:
            return False
        assert self.newest
        skiplist.check_extension(self.prove_extension(older.number), older, self.newest)
        return True

    def prove_record(self, number: int, newest: int | None = None) -> bytes:
        """The paper's proof that a record is in the list of snapshot `newest`.

        `skiplist.check_record` checks it.
        """
        data = self.record(number).encode()
        hops = skiplist.record_hops(self._checked_end(number, newest), number)
        return (
            version_byte(formats.LIST_PROOF)
            + skiplist.NUMBER.pack(len(data))
            + data
            + self._prove(hops)
        )

    def prove_extension(self, older: int, newest: int | None = None) -> bytes:
        """A proof that snapshot `newest` extends `older`, for `skiplist.check_extension`."""
        hops = skiplist.extension_hops(self._checked_end(older, newest), older)
        return version_byte(formats.LIST_PROOF) + self._prove(hops)

    def token_after(self, records: Iterable[Record]) -> Token | None:
        """The token that appending would give. Writes nothing."""
        newest = self.newest
        for _, newest in self._extend(records):  # noqa: B007
            pass
        return newest

    def token_after_encoded(self, records: Iterable[bytes]) -> Token | None:
        """Like `token_after`, but from hashes alone, so it serves for records of any version."""
        newest, added = self.newest, dict[int, bytes]()
        for number, data in enumerate(records, len(self)):
            linked = [added.get(n) or self.token(n).authenticator for n in skiplist.links(number)]
            added[number] = skiplist.authenticator(number, record_hash(data), linked)
            newest = Token(number, added[number])
        return newest

    def append(self, records: Iterable[Record]) -> None:
        """Add records durably. They count once the owner has stored `newest`."""
        end = 0
        if self.newest:
            self.record(self.newest.number)
            end = sum(self._slot(self.newest.number)[:2])
        newest = self.newest
        with (
            closing(open_to_append(self._files, self._folder / _RECORDS, end)) as log,
            closing(self._open_index_to_append()) as index,
        ):
            for record, newest in self._extend(records):
                data = record.encode()
                log.write(data, end)
                slot = _SLOT.pack(end, len(data), newest.authenticator)
                index.write(slot, record.number * _SLOT.size)
                end += len(data)
            log.sync()
            index.sync()
        # Appending may have put copies under these names.
        self.close()
        self.newest = newest

    def uncommitted(self) -> int:
        """How many records the index holds past `newest`."""
        return self._file(_INDEX).size() // _SLOT.size - len(self)

    def close(self) -> None:
        """Release the files. They open again when they are next needed."""
        while self._open:
            self._open.popitem()[1].close()

    def _extend(self, records: Iterable[Record]) -> Iterator[tuple[Record, Token]]:
        before = self.record(self.newest.number) if self.newest else None
        # Only these can still be linked to: the newest number with its low bits cleared in turn.
        linkable = {0: self.token(0).authenticator} if before else {}
        for number in skiplist.hops(len(self) - 1, 0):
            linkable[number] = self.token(number).authenticator
        for record in records:
            _check_follows(before, record)
            numbers = skiplist.links(record.number)
            linked = [linkable[link] for link in numbers]
            for link in numbers[:-1]:
                del linkable[link]
            linkable[record.number] = skiplist.authenticator(record.number, record.digest, linked)
            yield record, Token(record.number, linkable[record.number])
            before = record

    def _hop(self, number: int) -> tuple[bytes, list[bytes]]:
        """Verify an element whose authenticator is known, and learn those that it links to."""
        offset, size, stored = self._slot(number)
        is_sane = size <= MAX_RECORD and offset <= number * MAX_RECORD
        data = self._file(_RECORDS).read(size, offset) if is_sane else b""
        numbers = skiplist.links(number)
        linked = [self._slot(link)[2] for link in numbers]
        found = skiplist.authenticator(number, record_hash(data), linked)
        if not found == stored == self._verified[number] or len(data) != size:
            raise damaged(f"the record of snapshot {number} does not match its authenticator")
        for link, value in zip(numbers, linked, strict=True):
            if self._verified.setdefault(link, value) != value:
                raise damaged(f"snapshot {number} links to another history")
        return data, linked

    def _prove(self, hops: list[int]) -> bytes:
        proof = b""
        for number in hops:
            self.token(number)
            data, linked = self._hop(number)
            proof += record_hash(data) + b"".join(linked)
        return proof

    def _checked_end(self, number: int, newest: int | None) -> int:
        end = self.token(len(self) - 1 if newest is None else newest).number
        if not 0 <= number <= end:
            raise NotFoundError(f"There is no snapshot {number} up to snapshot {end}.")
        return end

    def _slot(self, number: int) -> tuple[int, int, bytes]:
        raw = self._file(_INDEX).read(_SLOT.size, number * _SLOT.size)
        if len(raw) < _SLOT.size:
            raise damaged(f"{self._folder / _INDEX} is cut short")
        return _SLOT.unpack(raw)

    def _open_index_to_append(self) -> File:
        return open_to_append(self._files, self._folder / _INDEX, len(self) * _SLOT.size)

    def _file(self, name: str) -> File:
        if name not in self._open:
            self._open[name] = open_stored(self._files, self._folder / name)
        return self._open[name]


def _check_follows(before: Record | None, record: Record) -> None:
    expected = (before.number + 1, before.latest_noted) if before else (0, 0)
    is_repartitioned = before is not None and record.partitions != before.partitions
    if (record.number, record.last_noted) != expected or is_repartitioned:
        raise TamperedError(f"The record of snapshot {record.number} does not follow the last.")
