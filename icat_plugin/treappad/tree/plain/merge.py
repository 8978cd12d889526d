"""Apply a sorted change set to a tree in one pass, copying only the paths that it touches.

In key order, the old tree is a row of opened nodes with an untouched subtree, or nothing, between
each two. New keys fall where there is nothing. A treap is the Cartesian tree of its row, so one
stack, the right spine, rebuilds it: a node is complete as soon as a higher priority follows it.
Memory is bounded by the depth, whatever the number of changes.
"""

from collections.abc import Callable, Iterable, Iterator
from hashlib import sha256

import msgspec

from icat_plugin.treappad.format.entries import (
    AFTER_ALL_KEYS,
    MAX_KEY,
    MAX_PARTS,
    MAX_VALUE,
    ChangeFields,
    TreeEntry,
    amended_hash,
    encode_first_part,
    encode_later_part,
)
from icat_plugin.treappad.format.hashing import HASH_SIZE, node_hash
from icat_plugin.treappad.format.layout import MAX_DEPTH, PREVIOUS_PART, encode_node
from icat_plugin.treappad.tree.nodes import (
    EMPTY,
    NOWHERE,
    Node,
    Subtree,
    broken_rule,
    would_be_too_deep,
)
from icat_plugin.treappad.tree.plain.cache import Cache
from icat_plugin.treappad.tree.segments import Appender

_ABOVE_ALL_PRIORITIES = b"\xff" * (HASH_SIZE + 1)


class _Draft(msgspec.Struct, gc=False):
    """A node of the new tree, until both its sides are known."""

    key: bytes
    entry_hash: bytes
    entry_address: int = 0
    # The subtree that the node topped in the old tree, if it is not new.
    before: Subtree = EMPTY
    # A new entry waits here, to be written just before its node: one read then finds both.
    unwritten: bytes = b""
    priority: bytes = b""
    left: Subtree = EMPTY
    left_height: int = 0


class Merge:
    """One snapshot's merge. `read` and `entry` give the old tree's verified nodes and entries."""

    def __init__(
        self,
        read: Callable[[Subtree], Node],
        entry: Callable[[Node], TreeEntry],
        cache: Cache,
        skip: int,
        snapshot: int,
        out: Appender | None,
    ) -> None:
        self.new_keys = 0
        self._read, self._entry, self._cache = read, entry, cache
        self._skip, self._snapshot, self._out = skip, snapshot, out
        self._spine: list[_Draft] = []
        self._changes: Iterator[ChangeFields] = iter(())
        # The next change to apply.
        self._key, self._value, self._is_amend = b"", b"", False

    def run(self, top: Subtree, changes: Iterable[ChangeFields]) -> Subtree:
        """Apply the changes, which must put only new keys and amend only existing ones."""
        self._changes = iter(changes)
        self._advance()
        last = self._walk(top, AFTER_ALL_KEYS, depth=1)
        return self._complete_below(_ABOVE_ALL_PRIORITIES, last)[0]

    def _walk(self, top: Subtree, bound: bytes, depth: int) -> Subtree:
        """Add to the row a subtree and the changes below `bound`. Returns its untouched end."""
        if self._key >= bound:
            return top
        if not top.address:
            while self._key < bound:
                self._add(self._put(), EMPTY)
            return EMPTY
        if depth > MAX_DEPTH:
            raise would_be_too_deep()
        node = self._cache.take(top.digest) or self._read(top)
        untouched = self._walk(node.left, node.key, depth + 1)
        draft = _Draft(node.key, node.entry_hash, node.entry_address, top)
        if self._key == node.key:
            self._amend(draft, len(self._entry(node).parts))
        self._add(draft, untouched)
        return self._walk(node.right, bound, depth + 1)

    def _put(self) -> _Draft:
        if self._is_amend:
            raise broken_rule(self._snapshot, "amends the absent key", self._key)
        part = encode_first_part(self._key, self._snapshot, self._value)
        draft = _Draft(self._key, sha256(part).digest(), unwritten=part)
        self.new_keys += 1
        self._advance()
        if self._key == draft.key:
            self._amend(draft, parts=1)
        return draft

    def _amend(self, draft: _Draft, parts: int) -> None:
        """Apply every further change of the draft's key, whose entry has so many parts."""
        if self._out:
            _begin_writing(draft, self._out)
        while self._key == draft.key:
            parts += 1
            if not self._is_amend:
                raise broken_rule(self._snapshot, "overwrites", draft.key)
            if parts > MAX_PARTS:
                raise broken_rule(self._snapshot, "adds too many parts to", draft.key)
            part = encode_later_part(self._snapshot, self._value)
            draft.entry_hash = amended_hash(draft.entry_hash, part)
            if self._out:
                previous = PREVIOUS_PART.pack(draft.entry_address)
                draft.entry_address = self._out.append(part + previous)
            self._advance()

    def _advance(self) -> None:
        change = next(self._changes, None)
        if change is None:
            self._key = AFTER_ALL_KEYS
            return
        key, self._value, self._is_amend = change
        if not 0 < len(key) <= MAX_KEY or len(self._value) > MAX_VALUE:
            raise broken_rule(self._snapshot, "has a key or a value of a wrong size at", key)
        if key < self._key:
            raise broken_rule(self._snapshot, "is out of order at", key)
        self._key = key

    def _add(self, draft: _Draft, untouched: Subtree) -> None:
        """Put the row's next node on the spine. `untouched` lies between it and the last."""
        draft.priority = self._cache.priority(draft.key)
        draft.left, draft.left_height = self._complete_below(draft.priority, untouched)
        self._spine.append(draft)

    def _complete_below(self, priority: bytes, right: Subtree) -> tuple[Subtree, int]:
        """Complete the spine's nodes below a priority. Returns their subtree and its height.

        The height counts only the nodes that this merge has seen.
        """
        spine, height = self._spine, 0
        while spine and spine[-1].priority < priority:
            draft = spine.pop()
            right, height = self._complete(draft, right), 1 + max(draft.left_height, height)
        if height + len(spine) > MAX_DEPTH:
            raise would_be_too_deep()
        return right, height

    def _complete(self, draft: _Draft, right: Subtree) -> Subtree:
        left, out = draft.left, self._out
        digest = node_hash(left.digest, draft.entry_hash, right.digest)
        if not out:
            return Subtree(digest, NOWHERE)
        work = 1 + left.work + right.work
        if work > self._skip:
            work = 0
        if digest == draft.before.digest:
            address = draft.before.address
        else:
            _begin_writing(draft, out)
            address, stored = out.address, b"" if work else digest
            out.append(
                encode_node(address, draft.entry_address, left.address, right.address, stored)
            )
        # New keys stay out of the cache, or one large bag would fill it to no purpose.
        if draft.before.address:
            node = Node(draft.key, draft.entry_hash, draft.entry_address, left, right)
            self._cache.offer(digest, node, draft.priority)
        return Subtree(digest, address, work)


def _begin_writing(draft: _Draft, out: Appender) -> None:
    out.make_room()
    if draft.unwritten:
        draft.entry_address, draft.unwritten = out.append(draft.unwritten), b""
