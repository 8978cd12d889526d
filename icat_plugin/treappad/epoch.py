"""The open epoch: parts that wait for the next seal, and the journal that holds them on disk.

The journal makes them durable. Their order lives in a private, temporary SQLite database, which
spills to disk when it outgrows its cache, so an epoch of any size takes bounded memory. That
database costs as much as the merge, so an epoch does without it while it only takes puts, fits in
memory and is not scanned.
"""

import sqlite3
import threading
import weakref
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cached_property
from itertools import chain, count, groupby, repeat
from operator import itemgetter
from pathlib import Path

from icat_plugin.base import sqlite
from icat_plugin.base.errors import InconclusiveError, KeyExistsError, NotFoundError, UsageError
from icat_plugin.base.files import File, Files
from icat_plugin.treappad.format import changesets
from icat_plugin.treappad.format.entries import (
    AFTER_ALL_KEYS,
    MAX_KEY,
    MAX_PARTS,
    MAX_VALUE,
    Change,
    ChangeFields,
    TreeEntry,
    TreePart,
    key_after,
    show_key,
)
from icat_plugin.treappad.format.hashing import damaged
from icat_plugin.treappad.head import JournalEnd
from icat_plugin.treappad.tree.forest import Forest, by_partition
from icat_plugin.treappad.tree.kernel import partitions_of
from icat_plugin.treappad.tree.segments import BUFFER_SIZE, open_stored, open_to_append

PREFIX = "pending-"


class Journal:
    """The file that keeps the open epoch's changes until the next seal.

    `end` is how far this process has read or added, which may be past what is committed.
    """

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
        """Append changes. They may wait in memory until `sync`."""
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
        """Make all that was added durable. It counts once the head says so."""
        self._write().sync()

    def close(self) -> None:
        """Release the file. The next write opens it again."""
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
        yield changesets.start()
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


_BATCH_BYTES = 8 << 20
_MEMORY_BYTES = 64 << 20
_BYTES_PER_CHANGE = 160
_LARGEST_PAGE = 256
# `turn` is 0 for a put, and counts upwards for amendments.
_SCHEMA = """
    PRAGMA cache_size = -16384;
    CREATE TABLE parts (
        key BLOB, value BLOB, turn INTEGER, tree INTEGER, PRIMARY KEY (key, turn)
    ) WITHOUT ROWID
"""
_PAGE = """
    SELECT key, value, turn FROM parts
    WHERE key IN (SELECT DISTINCT key FROM parts WHERE key >= ? AND key < ? ORDER BY key LIMIT ?)
    ORDER BY key, turn
"""


class Epoch:
    """The parts that snapshot number `snapshot` will hold."""

    def __init__(self, journal: Journal, snapshot: int, partitions: int) -> None:
        self.journal = journal
        self.snapshot = snapshot
        self._partitions = partitions
        self._turns = count(1)
        # Every part, until the index takes over and this becomes None.
        self._puts: dict[bytes, bytes] | None = {}
        # The keys of `_puts`, with each batch in order, so that the seal has little left to sort.
        self._keys: list[bytes] = []
        # No key in the index lies outside these. Most scans do, and are spared a query.
        self._least, self._greatest = AFTER_ALL_KEYS, b""
        self._reading = threading.Lock()

    def catch_up(self, committed: JournalEnd) -> None:
        """Take in what other processes have committed."""
        if committed.size > self.journal.end.size:
            with self._all_or_nothing():
                for batch in _batches(self.journal.read_to(committed)):
                    if self._insert(batch, _sorted_puts(batch), committed) is not None:
                        raise damaged("the entries that wait for a seal put one key twice")

    def add(self, changes: Iterable[ChangeFields], tree: Forest) -> None:
        """Add all the changes or none, each checked against the sealed trees and this epoch."""
        with self._all_or_nothing():
            for batch in _batches(changes):
                self.journal.add(batch)
                keys = _sorted_puts(batch)
                present = self._insert(batch, keys, self.journal.end) or tree.first_present(keys)
                if present is not None:
                    raise KeyExistsError(
                        f"The key {show_key(present)} is in the catalog already.",
                        "Nothing is ever overwritten. Amend it, or use another key.",
                    )
                if self._puts is None:
                    self._check_amendments(batch, tree)

    def runs(self) -> list[Iterator[ChangeFields]]:
        """Each tree's pending parts: in key order, each put before its amendments.

        Threads may read a run each.
        """
        if self._puts is None:
            return [chain.from_iterable(self._rows(tree)) for tree in range(self._partitions)]
        value_of = self._puts.__getitem__
        shares = by_partition(sorted(self._keys), self._partitions)
        return [zip(keys, map(value_of, keys), repeat(False)) for keys in shares]

    def changes(self) -> Iterator[ChangeFields]:
        """The pending parts as a change set."""
        return chain.from_iterable(self.runs())

    def scan(self, low: bytes, high: bytes) -> Iterator[tuple[TreeEntry, bool]]:
        """Each key's pending parts, and whether they amend a sealed entry.

        Reads by pages, so that writing may go on meanwhile.
        """
        page = 4
        while rows := self._page(low, high, page):
            for key, group in groupby(rows, key=itemgetter(0)):
                _, values, turns = zip(*group, strict=True)
                yield (
                    TreeEntry(key, tuple([TreePart(self.snapshot, v) for v in values])),
                    turns[0] > 0,
                )
            low, page = key_after(rows[-1][0]), min(4 * page, _LARGEST_PAGE)

    @cached_property
    def _index(self) -> sqlite3.Connection:
        index = sqlite.scratch(_SCHEMA)
        # A connection is part of a cycle, so its cache would stay until a full garbage collection.
        # It is not closed at the seal, since a scan may still be reading it.
        weakref.finalize(self, index.close)
        return index

    def _page(self, low: bytes, high: bytes, keys: int) -> list[tuple[bytes, bytes, int]]:
        if self._puts is not None:
            with self._all_or_nothing():
                self._begin_index()
        if high <= self._least or low > self._greatest:
            return []
        return self._index.execute(_PAGE, (low, high, keys)).fetchall()

    def _rows(self, tree: int) -> Iterator[list[ChangeFields]]:
        query = "SELECT key, value, turn > 0 FROM parts WHERE tree = ? ORDER BY key, turn"
        with self._reading:
            cursor = self._index.execute(query, (tree,))
        while True:
            with self._reading:
                rows = cursor.fetchmany(_LARGEST_PAGE)
            if not rows:
                return
            yield rows

    def _insert(
        self, batch: list[ChangeFields], keys: list[bytes], end: JournalEnd
    ) -> bytes | None:
        """Take in a batch, up to the first key that it puts a second time.

        `keys` are those that it puts, and `end` is how far the journal reaches with it.
        """
        if self._puts is not None:
            if end.size + end.parts * _BYTES_PER_CHANGE <= _MEMORY_BYTES:
                new = {key: value for key, value, is_amend in batch if not is_amend}
                if len(new) == len(batch) and self._puts.keys().isdisjoint(new.keys()):
                    self._puts.update(new)
                    self._keys += keys
                    return None
            self._begin_index()
        return self._add_to_index(sorted(batch, key=itemgetter(0)))

    def _begin_index(self) -> None:
        puts, keys, self._puts, self._keys = self._puts or {}, self._keys, None, []
        # A scan in the middle of a write that then failed may have left rows here.
        self._index.execute("DELETE FROM parts")
        for batch in _batches((key, puts[key], False) for key in sorted(keys)):
            self._add_to_index(batch)

    def _add_to_index(self, batch: list[ChangeFields]) -> bytes | None:
        keys = [change[0] for change in batch]
        self._least, self._greatest = min([self._least, *keys]), max([self._greatest, *keys])
        trees = partitions_of(keys, self._partitions)
        # Python's sqlite3 looks for an adapter for each bytes or bool, but not for these types.
        rows = (
            (bytearray(key), bytearray(value), next(self._turns) if is_amend else 0, tree)
            for (key, value, is_amend), tree in zip(batch, trees, strict=True)
        )
        if not self._index.in_transaction:
            self._index.execute("BEGIN")
        before = self._index.total_changes
        try:
            self._index.executemany("INSERT INTO parts VALUES (?, ?, ?, ?)", rows)
        except sqlite3.IntegrityError:
            return batch[self._index.total_changes - before][0]
        return None

    def _check_amendments(self, batch: list[ChangeFields], tree: Forest) -> None:
        for key in dict.fromkeys([key for key, _, is_amend in batch if is_amend]):
            query = "SELECT count(*), min(turn) FROM parts WHERE key = ?"
            pending, first_turn = self._index.execute(query, (key,)).fetchone()
            sealed = tree.get(key) if first_turn else None
            if first_turn and not sealed:
                raise NotFoundError(
                    f"The key {show_key(key)} is not in the catalog.", "Put it before you amend it."
                )
            if pending + (len(sealed.parts) if sealed else 0) > MAX_PARTS:
                raise UsageError(f"The key {show_key(key)} cannot have over {MAX_PARTS} parts.")

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        end, puts, keys, held = self.journal.end, self._puts, self._keys, len(self._keys)
        try:
            yield
            if self._puts is None:
                self._index.commit()
        except BaseException as error:
            self.journal.rewind(end)
            was_indexed, self._puts, self._keys = self._puts is None, puts, keys
            del keys[held:]
            while puts and len(puts) > held:
                puts.popitem()
            if was_indexed:
                self._index.rollback()
            if isinstance(error, sqlite3.OperationalError):
                raise InconclusiveError(
                    f"The new entries cannot be sorted in the temporary folder: {error}.",
                    "Free some space there, or point TMPDIR elsewhere.",
                ) from error
            raise


def _sorted_puts(batch: list[ChangeFields]) -> list[bytes]:
    return sorted([key for key, _, is_amend in batch if not is_amend])


def _batches(changes: Iterable[ChangeFields]) -> Iterator[list[ChangeFields]]:
    batch: list[ChangeFields] = []
    room = _BATCH_BYTES
    for change in changes:
        key_size, value_size = len(change[0]), len(change[1])
        if not 0 < key_size <= MAX_KEY or value_size > MAX_VALUE:
            raise UsageError(
                f"The key {show_key(change[0])} has {key_size:,} bytes, its value {value_size:,}.",
                f"A key has from 1 to {MAX_KEY:,} bytes, and a value at most {MAX_VALUE:,}.",
            )
        batch.append(change)
        room -= key_size + value_size + _BYTES_PER_CHANGE
        if room < 0:
            yield batch
            batch, room = [], _BATCH_BYTES
    if batch:
        yield batch
