"""Parse and hash the tree's stored bytes. Nothing here is verified: the caller compares hashes."""

from icat_plugin.treappad.format.entries import (
    MAX_KEY,
    MAX_PARTS,
    PART_HEADER,
    TreeEntry,
    TreePart,
    hash_entry,
)
from icat_plugin.treappad.format.hashing import FIRST_PART, LATER_PART, damaged, node_hash
from icat_plugin.treappad.format.layout import MAX_NODE_SIZE, PREVIOUS_PART, StoredNode, decode_node
from icat_plugin.treappad.tree.nodes import EMPTY, USUAL_ENTRY, Node, Subtree
from icat_plugin.treappad.tree.segments import Segments

_RECENT_NODES = 64


class Stored:
    """The unverified nodes and entries in a tree's files."""

    def __init__(self, segments: Segments, skip: int) -> None:
        self.skip = skip
        # Nodes that had to be read whole for their hash, by that hash. The next step down is
        # often one of them.
        self.recent: dict[bytes, Node] = {}
        self._read = segments.read

    def node(self, address: int) -> StoredNode:
        """The node at an address, as it lies there."""
        return decode_node(self._read(address, MAX_NODE_SIZE), address)

    def entry(self, address: int) -> TreeEntry:
        """The entry whose newest part is at an address."""
        parts: tuple[TreePart, ...] = ()
        while len(parts) < MAX_PARTS:
            raw = self._read(address, USUAL_ENTRY)
            if len(raw) < PART_HEADER.size:
                break
            kind, snapshot, key_size, value_size = PART_HEADER.unpack_from(raw)
            is_first = kind == FIRST_PART and 0 < key_size <= MAX_KEY
            if not is_first and (kind != LATER_PART or key_size):
                break
            value_start = PART_HEADER.size + key_size
            value_end = value_start + value_size
            size = value_end if is_first else value_end + PREVIOUS_PART.size
            if len(raw) < size:
                raw = self._read(address, size)
            if len(raw) < size:
                break
            parts = (TreePart(snapshot, raw[value_start:value_end]), *parts)
            if is_first:
                return TreeEntry(raw[PART_HEADER.size : value_start], parts)
            (address,) = PREVIOUS_PART.unpack_from(raw, value_end)
        raise damaged("an entry cannot be read")

    def subtree(self, address: int, spare_work: int) -> Subtree:
        """A subtree with its stored hash, or else with one worked out from `spare_work` nodes."""
        if not address:
            return EMPTY
        stored = self.node(address)
        if stored.digest:
            return Subtree(stored.digest, address)
        if spare_work < 1:
            raise damaged("too many hashes are left out")
        left = self.subtree(stored.left, spare_work - 1)
        right = self.subtree(stored.right, spare_work - 1 - left.work)
        digest, node = self._hashed(stored.entry, left, right)
        if len(self.recent) >= _RECENT_NODES:
            self.recent.clear()
        self.recent[digest] = node
        return Subtree(digest, address, 1 + left.work + right.work)

    def whole_node(self, address: int) -> tuple[bytes, Node]:
        """The hash that a node's entry and children give, and the node with their hashes."""
        stored = self.node(address)
        left, right = self.subtree(stored.left, self.skip), self.subtree(stored.right, self.skip)
        return self._hashed(stored.entry, left, right)

    def _hashed(self, entry_address: int, left: Subtree, right: Subtree) -> tuple[bytes, Node]:
        entry = self.entry(entry_address)
        entry_hash = hash_entry(entry)
        node = Node(entry.key, entry_hash, entry_address, left, right)
        return node_hash(left.digest, entry_hash, right.digest), node
