"""The sealed part of a catalog: where each snapshot's tree lies, reading it, and adding one."""

import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from hashlib import sha256
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from icat_plugin.base.errors import NotFoundError, TamperedError
from icat_plugin.base.files import Files
from icat_plugin.treappad.format.entries import Change, ChangeFields
from icat_plugin.treappad.format.hashing import damaged, salt_hash
from icat_plugin.treappad.format.partitions import format_version, split_root
from icat_plugin.treappad.format.records import Record, SiteNote, Token
from icat_plugin.treappad.head import Head, JournalEnd, read_head, write_head
from icat_plugin.treappad.history import History
from icat_plugin.treappad.tree.forest import Forest
from icat_plugin.treappad.tree.kernel import open_nodes
from icat_plugin.treappad.tree.nodes import Nodes
from icat_plugin.treappad.tree.reading import Tree
from icat_plugin.treappad.tree.segments import (
    END_OF_ADDRESSES,
    FIRST_ADDRESS,
    Appender,
    Segments,
    open_stored,
    open_to_append,
)
from icat_plugin.treappad.tree.threads import for_each

_FIELDS = struct.Struct(">?QQQ32s")
_CRC = struct.Struct(">I")
_SLOT_SIZE = _FIELDS.size + _CRC.size
_NAME = "roots"


class Placement(NamedTuple):
    """In one tree: a snapshot's root, the addresses of the bytes it added, and their SHA-256."""

    has_tree: bool
    root: int
    start: int
    end: int
    checksum: bytes

    @classmethod
    def without_bytes(cls, has_tree: bool, end: int = FIRST_ADDRESS, root: int = 0) -> "Placement":
        """The placement of a snapshot that added nothing to the tree, or was lost."""
        return cls(has_tree, root, end, end, sha256().digest())


def read_placements(files: Files, folder: Path, number: int, partitions: int) -> list[Placement]:
    """Read where a snapshot's trees lie. Raises `TamperedError` if that has rotted."""
    size = partitions * _SLOT_SIZE
    with closing(open_stored(files, folder / _NAME)) as file:
        raw = file.read(size, number * size)
    return [_placement(raw[at : at + _SLOT_SIZE], number) for at in range(0, size, _SLOT_SIZE)]


def _placement(raw: bytes, number: int) -> Placement:
    fields = raw[: _FIELDS.size]
    # The writer cuts the tree back to `end`, so rot here must not pass.
    if raw[_FIELDS.size :] != _CRC.pack(zlib.crc32(fields)):
        raise damaged(f"the placement of snapshot {number} does not match its checksum")
    placement = Placement(*_FIELDS.unpack(fields))
    _, root, start, end, _ = placement
    if not (FIRST_ADDRESS <= start <= end < END_OF_ADDRESSES and root < end):
        raise damaged(f"the placement of snapshot {number} is impossible")
    return placement


def append_placements(
    files: Files, folder: Path, number: int, placements: Sequence[Placement]
) -> None:
    """Store durably where a new snapshot's trees lie. It counts once the head is written."""
    slots = [_FIELDS.pack(*placement) for placement in placements]
    data = b"".join(fields + _CRC.pack(zlib.crc32(fields)) for fields in slots)
    with closing(open_to_append(files, folder / _NAME, number * len(data))) as file:
        file.write(data, number * len(data))
        file.sync()


class Snapshots:
    """The sealed snapshots, as of the head last read. Committed bytes never change, so no lock.

    `segments` and `nodes` have an item for each partition.
    """

    def __init__(self, files: Files, folder: Path) -> None:
        self.files = files
        self.folder = folder
        self.head = read_head(files, folder)
        self.history = History(files, folder, self.head.token)
        self.segments: list[Segments] = []
        self._trees: dict[int, Forest] = {}
        try:
            first = self.history.record(0)
            check_salt(first, self.head.salt)
            self.partitions = first.partitions
            if self.head.version != format_version(self.partitions):
                raise damaged("its head and its first record are of different formats")
            names = range(self.partitions) if self.partitions > 1 else [None]
            self.segments = [Segments(files, folder, name) for name in names]
            self.nodes = self._open_nodes(self.head)
            self._placements = self.placements(self.token.number)
        except BaseException:
            self.close_files()
            raise

    @property
    def token(self) -> Token:
        """The token of the newest snapshot in this view."""
        return self.head.token

    @property
    def salt(self) -> bytes:
        """The secret that decides each key's priority, and so the tree's shape."""
        return self.head.salt

    def refresh(self) -> None:
        """Take in what other processes have committed. The history may only have grown."""
        # A recovery may have put other files under the same names.
        self.close_files()
        head = read_head(self.files, self.folder)
        with closing(History(self.files, self.folder, head.token)) as history:
            if head.salt != self.salt or not history.extends(self.token):
                raise damaged("it was replaced or rolled back while it was open")
        if head.skip != self.head.skip or self.placements(self.token.number) != self._placements:
            self.nodes = self._open_nodes(head)
        self._adopt(head, history)

    def tree(self, snapshot: int | None = None) -> Forest:
        """A snapshot's entries, by default the newest's, in however many trees they lie."""
        number = self.head.token.number if snapshot is None else snapshot
        if number not in self._trees:
            record, placements = self.history.record(number), self.placements(number)
            if record.partitions != self.partitions:
                raise damaged(f"snapshot {number} has another number of trees than the first")
            if not all(placement.has_tree for placement in placements):
                if self.history.is_void(number):
                    raise NotFoundError(f"Snapshot {number} was lost, and a later record says so.")
                raise damaged(f"the tree of snapshot {number} is missing")
            if len(self._trees) > 1:
                self._trees.clear()
            parts = zip(self.nodes, split_root(record.root), placements, strict=True)
            share = record.count // self.partitions
            trees = [Tree(nodes, root, placement.root, share) for nodes, root, placement in parts]
            self._trees[number] = Forest(trees, record.count)
        return self._trees[number]

    def has_tree(self, number: int) -> bool:
        """Whether this copy holds the snapshot's trees. It may lack those of a lost snapshot."""
        return all(placement.has_tree for placement in self.placements(number))

    def placements(self, number: int) -> list[Placement]:
        """Where the snapshot's root and new bytes lie in each tree's files."""
        return read_placements(self.files, self.folder, number, self.partitions)

    def changes(self, number: int) -> Iterator[Change]:
        """A snapshot's change set: its new parts, tree by tree and in key order.

        Each part is verified, but addresses say where to look. Only a replay shows that none is
        left out, so rely on nothing else.
        """
        return self.tree(number).changes(number, [one.start for one in self.placements(number)])

    def forget(self) -> None:
        """Drop all of the trees that is held in memory, so that it is read from the files again."""
        self._trees.clear()
        for nodes in self.nodes:
            nodes.forget()

    def close_files(self) -> None:
        """Release the files. They open again when they are next needed."""
        self.history.close()
        for segments in self.segments:
            segments.close()

    def _open_nodes(self, head: Head) -> list[Nodes]:
        return [open_nodes(one, head.salt, head.skip, self.partitions) for one in self.segments]

    def _append(
        self,
        base: Forest,
        runs: Iterable[Iterable[ChangeFields]],
        describe: Callable[[Forest], Record],
        keys: int = 0,
    ) -> None:
        """Commit the snapshot that a run of changes for each tree makes of `base`.

        Give the number of `keys` only if the runs can be read at once. The caller holds the lock.
        """
        ends = self._checked_ends()
        try:
            grown = for_each(self._grow, base.trees, self.segments, ends, runs, keys=keys)
            record = describe(base.grown_into([tree for tree, _ in grown]))
            self._commit(record, [placement for _, placement in grown])
        except BaseException:
            self.forget()
            raise

    def _grow(
        self, base: Tree, segments: Segments, start: int, changes: Iterable[ChangeFields]
    ) -> tuple[Tree, Placement]:
        """Write one tree's new bytes durably. They count only once the snapshot is committed."""
        if self.partitions > 1:
            # A small seal leaves most trees as they are, and need not wait for their files.
            first = next(rest := iter(changes), None)
            if first is None:
                return base, Placement.without_bytes(True, start, base.address)
            changes = chain([first], rest)
        with closing(Appender(segments, start)) as out:
            # Opening it may have put a copy under the segment's name.
            segments.close()
            tree = base.merge(changes, self.token.number + 1, out)
            checksum = out.finish()
        return tree, Placement(True, tree.address, start, out.address, checksum)

    def _commit(self, record: Record, placements: Sequence[Placement]) -> None:
        with closing(History(self.files, self.folder, self.token)) as history:
            history.append([record])
        append_placements(self.files, self.folder, record.number, placements)
        assert history.newest
        head = replace(self.head, token=history.newest, journal=JournalEnd())
        write_head(self.files, self.folder, head)
        self.history.close()
        self._adopt(head, history)

    def _checked_ends(self) -> list[int]:
        """Where each tree's committed bytes end. All that follows is about to be overwritten."""
        # A crash leaves one record at most. More are sealed snapshots under an old head.
        if self.history.uncommitted() > 1:
            raise damaged("its head is older than its other files")
        return [placement.end for placement in self._placements]

    def _adopt(self, head: Head, history: History) -> None:
        self._placements = self.placements(head.token.number)
        self.head, self.history = head, history
        self._trees.clear()


def check_salt(first: Record, salt: bytes) -> None:
    """Raise `TamperedError` unless the first record commits to this salt."""
    site = first.notes[0] if first.number == 0 else None
    if not isinstance(site, SiteNote) or site.salt_hash != salt_hash(salt):
        raise TamperedError("The salt is not the one that the catalog's first record names.")


def check_outcome(record: Record, tree: Forest) -> Record:
    """Raise unless a replay has arrived where the record says."""
    if (tree.root, tree.count) != (record.root, record.count):
        raise TamperedError(
            f"Snapshot {record.number} is not snapshot {record.base} with its change set added: "
            "an entry was changed or dropped.",
            "Keep the catalog's files as evidence, then run `icat recover`.",
        )
    return record
