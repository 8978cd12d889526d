"""The sealed part of a catalog: where each snapshot's tree lies, reading it, and adding one."""

import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from icat_plugin.base.errors import NotFoundError, TamperedError
from icat_plugin.base.files import Files
from icat_plugin.treappad.format.entries import Change, ChangeFields
from icat_plugin.treappad.format.hashing import damaged, salt_hash
from icat_plugin.treappad.format.records import Record, SiteNote, Token
from icat_plugin.treappad.head import Head, JournalEnd, read_head, write_head
from icat_plugin.treappad.history import History
from icat_plugin.treappad.tree.kernel import open_nodes
from icat_plugin.treappad.tree.reading import Tree
from icat_plugin.treappad.tree.segments import (
    END_OF_ADDRESSES,
    FIRST_ADDRESS,
    Appender,
    Segments,
    open_stored,
    open_to_append,
)

_FIELDS = struct.Struct(">?QQQ32s")
_CRC = struct.Struct(">I")
_SLOT_SIZE = _FIELDS.size + _CRC.size
_NAME = "roots"


class Placement(NamedTuple):
    """A snapshot's root, the addresses between which it added bytes, and their SHA-256."""

    has_tree: bool
    root: int
    start: int
    end: int
    checksum: bytes

    @classmethod
    def without_bytes(cls, has_tree: bool, end: int = FIRST_ADDRESS) -> "Placement":
        """The placement of a snapshot that added nothing: the first, or a lost one."""
        return cls(has_tree, 0, end, end, sha256().digest())


def read_placement(files: Files, folder: Path, number: int) -> Placement:
    """Read where a snapshot's tree lies. Raises `TamperedError` if that has rotted."""
    with closing(open_stored(files, folder / _NAME)) as file:
        raw = file.read(_SLOT_SIZE, number * _SLOT_SIZE)
    fields = raw[: _FIELDS.size]
    # The writer cuts the tree back to `end`, so rot here must not pass.
    if raw[_FIELDS.size :] != _CRC.pack(zlib.crc32(fields)):
        raise damaged(f"the placement of snapshot {number} does not match its checksum")
    placement = Placement(*_FIELDS.unpack(fields))
    _, root, start, end, _ = placement
    if not (FIRST_ADDRESS <= start <= end < END_OF_ADDRESSES and root < end):
        raise damaged(f"the placement of snapshot {number} is impossible")
    return placement


def append_placement(files: Files, folder: Path, number: int, placement: Placement) -> None:
    """Store durably where a new snapshot's tree lies. It counts once the head is written."""
    fields = _FIELDS.pack(*placement)
    with closing(open_to_append(files, folder / _NAME, number * _SLOT_SIZE)) as file:
        file.write(fields + _CRC.pack(zlib.crc32(fields)), number * _SLOT_SIZE)
        file.sync()


class Snapshots:
    """The sealed snapshots, as of the head last read. Committed bytes never change, so no lock."""

    def __init__(self, files: Files, folder: Path) -> None:
        self.files = files
        self.folder = folder
        self.head = read_head(files, folder)
        self.history = History(files, folder, self.head.token)
        self.segments = Segments(files, folder)
        self.nodes = open_nodes(self.segments, self.head.salt, self.head.skip)
        self._trees: dict[int, Tree] = {}
        try:
            check_salt(self.history.record(0), self.head.salt)
            self._placement = self.placement(self.token.number)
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
        if head.skip != self.head.skip or self.placement(self.token.number) != self._placement:
            self.nodes = open_nodes(self.segments, head.salt, head.skip)
        self._adopt(head, history)

    def tree(self, snapshot: int | None = None) -> Tree:
        """A snapshot's tree, by default the newest."""
        number = self.token.number if snapshot is None else snapshot
        if number not in self._trees:
            record, placement = self.history.record(number), self.placement(number)
            if not placement.has_tree and self.history.is_void(number):
                raise NotFoundError(f"Snapshot {number} was lost, and a later record says so.")
            if not placement.has_tree:
                raise damaged(f"the tree of snapshot {number} is missing")
            if len(self._trees) > 1:
                self._trees.clear()
            self._trees[number] = Tree(self.nodes, record.root, placement.root, record.count)
        return self._trees[number]

    def has_tree(self, number: int) -> bool:
        """Whether this copy holds the snapshot's tree. It may lack that of a lost snapshot."""
        return self.placement(number).has_tree

    def placement(self, number: int) -> Placement:
        """Where the snapshot's root and new bytes lie in the tree's files."""
        return read_placement(self.files, self.folder, number)

    def changes(self, number: int) -> Iterator[Change]:
        """A snapshot's change set: its new parts in key order.

        Each part is verified, but addresses say where to look. Only a replay shows that none is
        left out, so rely on nothing else.
        """
        return self.tree(number).changes(number, self.placement(number).start)

    def close_files(self) -> None:
        """Release the files. They open again when they are next needed."""
        self.history.close()
        self.segments.close()

    def _append(
        self, base: Tree, changes: Iterable[ChangeFields], describe: Callable[[Tree], Record]
    ) -> None:
        """Commit the snapshot that `changes` make of `base`. The caller holds the lock."""
        start = self._checked_end()
        try:
            with closing(Appender(self.segments, start)) as out:
                # Opening it may have put a copy under the segment's name.
                self.segments.close()
                tree = base.merge(changes, self.token.number + 1, out)
                record = describe(tree)
                checksum = out.finish()
            self._commit(record, Placement(True, tree.address, start, out.address, checksum))
        except BaseException:
            self.nodes.forget()
            raise

    def _commit(self, record: Record, placement: Placement) -> None:
        with closing(History(self.files, self.folder, self.token)) as history:
            history.append([record])
        append_placement(self.files, self.folder, record.number, placement)
        assert history.newest
        head = replace(self.head, token=history.newest, journal=JournalEnd())
        write_head(self.files, self.folder, head)
        self.history.close()
        self._adopt(head, history)

    def _checked_end(self) -> int:
        """Where the tree's committed bytes end. All that follows is about to be overwritten."""
        # A crash leaves one record at most. More are sealed snapshots under an old head.
        if self.history.uncommitted() > 1:
            raise damaged("its head is older than its other files")
        return self._placement.end

    def _adopt(self, head: Head, history: History) -> None:
        self._placement = self.placement(head.token.number)
        self.head, self.history = head, history
        self._trees.clear()


def check_salt(first: Record, salt: bytes) -> None:
    """Raise `TamperedError` unless the first record commits to this salt."""
    site = first.notes[0] if first.number == 0 else None
    if not isinstance(site, SiteNote) or site.salt_hash != salt_hash(salt):
        raise TamperedError("The salt is not the one that the catalog's first record names.")


def check_outcome(record: Record, tree: Tree) -> Record:
    """Raise unless a replay has arrived where the record says."""
    if (tree.root, tree.count) != (record.root, record.count):
        raise TamperedError(
            f"Snapshot {record.number} is not snapshot {record.base} with its change set added: "
            "an entry was changed or dropped.",
            "Keep the catalog's files as evidence, then run `icat recover`.",
        )
    return record
