"""One snapshot's tree. Every answer, "absent" included, is verified against its root."""

from collections.abc import Iterable, Iterator, Sequence

from icat_plugin.treappad.format import proofs
from icat_plugin.treappad.format.entries import (
    AFTER_ALL_KEYS,
    Change,
    ChangeFields,
    TreeEntry,
    key_after,
)
from icat_plugin.treappad.format.hashing import EMPTY_TREE, damaged
from icat_plugin.treappad.format.layout import MAX_DEPTH
from icat_plugin.treappad.tree.nodes import Node, Nodes, Subtree, too_deep
from icat_plugin.treappad.tree.segments import Appender

# Batches start small, for callers that want only the first few entries.
_FIRST_BATCH = 32
_LARGEST_BATCH = 8192


class Tree:
    """One snapshot's treap. All that is read from it is verified against `root`.

    `count` sizes the cache and grows by each new key. It need be no more than an estimate.
    """

    def __init__(self, nodes: Nodes, root: bytes, address: int, count: int) -> None:
        if (root == EMPTY_TREE) != (address == 0):
            raise damaged("a snapshot's root is not where it should be")
        self.root, self.address, self.count = root, address, count
        self._nodes, self._top = nodes, Subtree(root, address)
        nodes.expect(count)

    def get(self, key: bytes) -> TreeEntry | None:
        """The key's entry, or None if the verified path shows that there is none."""
        return self._nodes.get(self._top, key)

    def values(self, keys: Sequence[bytes]) -> list[bytes | None]:
        """Each key's value, or None if the verified path shows that there is none."""
        return self._nodes.values(self._top, keys)

    def first_present(self, keys: Sequence[bytes]) -> bytes | None:
        """The first of the keys that exists. It is quickest if they are sorted."""
        return self._nodes.first_present(self._top, keys) if keys else None

    def scan(self, low: bytes = b"", high: bytes = AFTER_ALL_KEYS) -> Iterator[TreeEntry]:
        """Every entry with low <= key < high, in order."""
        for batch in self.batches(low, high):
            yield from batch

    def batches(self, low: bytes, high: bytes) -> Iterator[list[TreeEntry]]:
        """The entries with low <= key < high, in order, as lists that start short and grow."""
        room, is_last = _FIRST_BATCH, False
        while not is_last:
            entries, is_last = self._nodes.scan(self._top_of_range(low, high), low, high, room)
            if entries:
                low = key_after(entries[-1].key)
                yield entries
            room = min(4 * room, _LARGEST_BATCH)

    def merge(
        self, changes: Iterable[ChangeFields], snapshot: int, out: Appender | None = None
    ) -> "Tree":
        """The tree that `changes` make of this one. Without `out`, only its root and count.

        Raises `TamperedError` unless the changes are in key order, put only new keys and amend
        only existing ones.
        """
        top, new_keys = self._nodes.merge(self._top, changes, snapshot, out)
        return Tree(self._nodes, top.digest, top.address, self.count + new_keys)

    def check_address(self) -> None:
        """Raise unless the top node lies at `address`. Other reads may take it from memory."""
        self._nodes.scan(self._top, b"", b"", 1)

    def changes(self, snapshot: int, start: int) -> Iterator[Change]:
        """The parts that `snapshot` added, whose bytes begin at the address `start`."""
        top, previous = self._top, b""
        above: list[Node] = []
        while above or top.address >= start:
            while top.address >= start:
                above.append(self._nodes.node(top))
                _check_depth(len(above))
                top = above[-1].left
            node = above.pop()
            if node.key <= previous:
                raise damaged("the keys are out of order")
            if node.entry_address >= start:
                for number, part in enumerate(self._nodes.entry(node).parts):
                    if part.snapshot == snapshot:
                        yield Change(node.key, part.value, number > 0)
            top, previous = node.right, node.key

    def prove(self, low: bytes, high: bytes) -> bytes:
        """This tree's part of a proof. It shows the entries in a range, and no other key."""
        proof = bytearray()

        def add(top: Subtree, depth: int, is_wanted: bool) -> None:
            if not (top.address and is_wanted):
                proof.extend(proofs.encode_unopened(top.digest))
                return
            _check_depth(depth)
            node = self._nodes.node(top)
            proof.extend(proofs.OPENED)
            add(node.left, depth + 1, node.key > low)
            if low <= node.key < high:
                proof.extend(proofs.encode_shown(self._nodes.entry(node)))
            else:
                proof.extend(proofs.encode_hidden(node.entry_hash))
            add(node.right, depth + 1, key_after(node.key) < high)

        add(self._top, 1, True)
        return bytes(proof)

    def with_neighbours(self, low: bytes, high: bytes) -> tuple[bytes, bytes]:
        """A range, widened to take in the nearest key on each side."""
        return self._neighbours(low)[0], key_after(self._neighbours(high)[1])

    def _top_of_range(self, low: bytes, high: bytes) -> Subtree:
        """The least subtree that holds a whole range."""
        top = self._top
        for _ in range(MAX_DEPTH + 1):
            if not top.address:
                return top
            node = self._nodes.node(top)
            if low <= node.key < high:
                return top
            top = node.right if node.key < low else node.left
        raise too_deep()

    def _neighbours(self, bound: bytes) -> tuple[bytes, bytes]:
        """The greatest key below `bound` and the least key from it on, or the ends of all keys."""
        top, before, after = self._top, b"", AFTER_ALL_KEYS
        for _ in range(MAX_DEPTH + 1):
            if not top.address:
                return before, after
            node = self._nodes.node(top)
            if node.key < bound:
                before, top = node.key, node.right
            else:
                after, top = node.key, node.left
        raise too_deep()


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise too_deep()
