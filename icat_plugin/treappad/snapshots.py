"""The sealed part of a catalog: read any snapshot, and add the next."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from icat_plugin.errors import NotFoundError, TamperedError
from icat_plugin.files import Files
from icat_plugin.treappad.entries import Change, ChangeFields
from icat_plugin.treappad.hashing import damaged, salt_hash
from icat_plugin.treappad.head import Head, JournalEnd, read_head, write_head
from icat_plugin.treappad.history import History
from icat_plugin.treappad.merge import merge
from icat_plugin.treappad.nodes import Nodes
from icat_plugin.treappad.notes import SiteNote
from icat_plugin.treappad.records import Record, Token
from icat_plugin.treappad.roots import Placement, append_placement, read_placement
from icat_plugin.treappad.segments import SegmentAppender, Segments
from icat_plugin.treappad.tree import Tree


class Snapshots:
    """A view as of the head last read. It takes no lock: committed bytes never change."""

    def __init__(self, files: Files, folder: Path) -> None:
        self.files = files
        self.folder = folder
        self.head = read_head(files, folder)
        self.history = History(files, folder, self.head.token)
        self.nodes = Nodes(Segments(files, folder), self.head.salt, self.head.skip)
        self._trees: dict[int, Tree] = {}
        try:
            check_salt(self.history.record(0), self.head.salt)
            self._placement = self.placement(self.token.number)
        except BaseException:
            self.close_files()
            raise

    @property
    def token(self) -> Token:
        return self.head.token

    @property
    def salt(self) -> bytes:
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
            self.nodes = Nodes(self.nodes.segments, head.salt, head.skip)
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
        return self.placement(number).has_tree

    def placement(self, number: int) -> Placement:
        return read_placement(self.files, self.folder, number)

    def changes(self, number: int) -> Iterator[Change]:
        """A snapshot's change set: its new parts in key order.

        Each part is verified, but addresses say where to look. Only a replay shows that none is
        left out, so rely on nothing else.
        """
        return self.tree(number).changes(number, self.placement(number).start)

    def close_files(self) -> None:
        """They open again when they are next needed."""
        self.history.close()
        self.nodes.segments.close()

    def _append(
        self, base: Tree, changes: Iterable[ChangeFields], describe: Callable[[Tree], Record]
    ) -> None:
        """Commit the snapshot that `changes` make of `base`. The caller holds the lock."""
        start = self._checked_end()
        try:
            with closing(SegmentAppender(self.nodes.segments, start)) as out:
                tree = merge(base, changes, self.token.number + 1, out)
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
