"""Answer from the tree. Each node is verified against its parent before it decides anything."""

from collections.abc import Iterable

from icat_plugin.treappad.format.entries import AFTER_ALL_KEYS, ChangeFields, TreeEntry, hash_entry
from icat_plugin.treappad.format.hashing import damaged, node_hash
from icat_plugin.treappad.format.layout import MAX_DEPTH
from icat_plugin.treappad.tree.nodes import USUAL_ENTRY, Node, Subtree, too_deep
from icat_plugin.treappad.tree.plain.cache import Cache
from icat_plugin.treappad.tree.plain.merge import Merge
from icat_plugin.treappad.tree.plain.stored import Stored
from icat_plugin.treappad.tree.segments import Appender, Segments


class PlainNodes:
    """The interface `Nodes`, in Python."""

    def __init__(self, segments: Segments, salt: bytes, skip: int, cache_bytes: int) -> None:
        self._stored = Stored(segments, skip)
        self._cache = Cache(salt, cache_bytes)

    def node(self, top: Subtree) -> Node:
        """The top node of a subtree that has entries."""
        return self._cache.find(top.digest) or self._read_and_offer(top, on_path=False)

    def entry(self, node: Node) -> TreeEntry:
        """The entry of a verified node."""
        entry = self._stored.entry(node.entry_address)
        if hash_entry(entry) != node.entry_hash:
            raise damaged("an entry does not match its hash")
        return entry

    def get(self, top: Subtree, key: bytes) -> TreeEntry | None:
        """The key's entry, or None if there is none."""
        node = self._first_from(top, key, on_path=False)
        return self.entry(node) if node and node.key == key else None

    def values(self, top: Subtree, keys: Iterable[bytes]) -> list[bytes | None]:
        """Each key's value, or None if there is none."""
        return [entry.value if (entry := self.get(top, key)) else None for key in keys]

    def first_present(self, top: Subtree, keys: Iterable[bytes]) -> bytes | None:
        """The first of the keys that exists. The paths to them are kept for the next merge."""
        # The tree has no key from `low` up to `high`. A bag's keys all fall into one such gap.
        low = high = b""
        for key in keys:
            if not low <= key < high:
                node = self._first_from(top, key, on_path=True)
                if node and node.key == key:
                    return key
                low, high = key, node.key if node else AFTER_ALL_KEYS
        return None

    def scan(
        self, top: Subtree, low: bytes, high: bytes, room: int
    ) -> tuple[list[TreeEntry], bool]:
        """Up to `room` entries from `low` up to `high`, and whether that is surely all."""
        scan = _Scan(self._stored, low, high, room)
        if scan.walk(top.address, depth=1) != top.digest:
            raise damaged("a range of entries does not match its hash")
        return scan.entries, scan.room > 0

    def merge(
        self, top: Subtree, changes: Iterable[ChangeFields], snapshot: int, out: Appender | None
    ) -> tuple[Subtree, int]:
        """The tree that sorted changes make of `top`, and the number of new keys."""
        merge = Merge(self._read, self.entry, self._cache, self._stored.skip, snapshot, out)
        merged = merge.run(top, changes)
        self._cache.drop_paths()
        return merged, merge.new_keys

    def expect(self, entries: int) -> None:
        """Learn that the tree has so many entries, to choose which nodes to keep in memory."""
        self._cache.expect(entries)

    def forget(self) -> None:
        """Drop every node held in memory, because the bytes at its addresses may change."""
        self._cache.clear()
        self._stored.recent.clear()

    def _first_from(self, top: Subtree, key: bytes, on_path: bool) -> Node | None:
        """The node of the key, or else that of the next greater key, if there is one."""
        greater, depth, find = None, 0, self._cache.find
        while top.address:
            depth += 1
            if depth > MAX_DEPTH:
                raise too_deep()
            node = find(top.digest) or self._read_and_offer(top, on_path)
            if key < node.key:
                greater, top = node, node.left
            elif key > node.key:
                top = node.right
            else:
                return node
        return greater

    def _read_and_offer(self, top: Subtree, on_path: bool) -> Node:
        node = self._read(top)
        self._cache.offer(top.digest, node, self._cache.priority(node.key), on_path)
        return node

    def _read(self, top: Subtree) -> Node:
        if recent := self._stored.recent.get(top.digest):
            return recent
        digest, node = self._stored.whole_node(top.address)
        if digest != top.digest:
            raise damaged("a node does not match its hash")
        return node


class _Scan:
    """Collects a range's entries, and hashes them from the leaves up for the caller to verify.

    That needs no stored hash inside the range, and reads each node once.
    """

    def __init__(self, stored: Stored, low: bytes, high: bytes, room: int) -> None:
        self.entries: list[TreeEntry] = []
        self.room = room
        self._stored, self._low, self._high = stored, low, high

    def walk(self, address: int, depth: int, is_wanted: bool = True) -> bytes:
        """Collect from a subtree if it may hold part of the range, and return its hash."""
        if not (address and is_wanted and self.room):
            return self._stored.subtree(address, self._stored.skip).digest
        if depth > MAX_DEPTH:
            raise too_deep()
        node = self._stored.node(address)
        entry = self._stored.entry(node.entry)
        if size := (len(entry.key) + len(entry.value)) // USUAL_ENTRY:
            self.room = max(1, self.room - size)
        left = self.walk(node.left, depth + 1, entry.key > self._low)
        if self.room and self._low <= entry.key < self._high:
            self.entries.append(entry)
            self.room -= 1
        right = self.walk(node.right, depth + 1, entry.key < self._high)
        return node_hash(left, hash_entry(entry), right)
