"""Read nodes and entries from the segments, and verify them against the hash their parent gave.

An address only says where to look. A wrong one leads to a wrong hash, and so to an error.
Nothing can be read at address 0, so a verified node has it only for a child with no entries.
"""

import struct
from hashlib import sha256

from icat_plugin.treappad.cache import Node, NodeCache, unpack
from icat_plugin.treappad.entries import MAX_PARTS, PART_HEADER, Entry, Part, hash_entry
from icat_plugin.treappad.hashing import (
    EMPTY_TREE,
    FIRST_PART,
    HASH_SIZE,
    LATER_PART,
    NODE,
    PRIORITY,
    damaged,
)
from icat_plugin.treappad.layout import (
    HASH_STORED,
    LAYOUTS,
    MAX_NODE_SIZE,
    PREVIOUS_PART,
)
from icat_plugin.treappad.segments import OFFSET_MASK, SEGMENT_BITS, Segments

# Most entries fit in one read of this size.
ENTRY_READ = 384
# What parsing raises on bytes that are cut short or are no node.
MALFORMED = (IndexError, KeyError, struct.error)

_HEADER_SIZE = PART_HEADER.size
_unpack_header = PART_HEADER.unpack_from
_from_bytes = int.from_bytes


class Nodes:
    """The nodes of every snapshot of one catalog."""

    def __init__(self, segments: Segments, salt: bytes, skip: int) -> None:
        self.segments = segments
        self.cache = NodeCache()
        self.priority_prefix = PRIORITY + salt
        self.work_limit = skip
        # Children that had to be read whole for their hash: the next step down is one of them.
        self._hashed: dict[bytes, Node] = {}

    def get(self, digest: bytes, address: int) -> Node:
        if packed := self.cache.upper[digest[0]].get(digest):
            return unpack(packed)
        node = self.read(digest, address)
        self.cache.keep(digest, node, on_path=False)
        return node

    def read(self, digest: bytes, address: int) -> Node:
        """Read and verify a node, without the cache."""
        node = self._hashed.get(digest)
        if node is None:
            self._hashed.clear()
            try:
                raw = self.segments[address >> SEGMENT_BITS](MAX_NODE_SIZE, address & OFFSET_MASK)
                found, node = self._load(raw, address, 2 * self.work_limit)
            except MALFORMED:
                raise damaged("a node cannot be read") from None
            if found != digest:
                raise damaged("a node does not match its hash")
        return node

    def entry(self, node: Node) -> Entry:
        """The verified entry of a verified node."""
        entry = self.unverified_entry(node[3])
        if hash_entry(entry) != node[2]:
            raise damaged("an entry does not match its hash")
        return entry

    def unverified_entry(self, address: int) -> Entry:
        parts: list[Part] = []
        try:
            while len(parts) < MAX_PARTS:
                raw = self.segments.read(address, ENTRY_READ)
                kind, snapshot, key_size, value_size = _unpack_header(raw)
                value_at = _HEADER_SIZE + key_size
                end = value_at + value_size
                if end + PREVIOUS_PART.size > ENTRY_READ:
                    raw = self.segments.read(address, end + PREVIOUS_PART.size)
                parts.append(Part(snapshot, raw[value_at:end]))
                if kind == FIRST_PART and end <= len(raw):
                    return Entry(raw[_HEADER_SIZE:value_at], tuple(reversed(parts)))
                if kind != LATER_PART or key_size:
                    break
                (address,) = PREVIOUS_PART.unpack_from(raw, end)
        except MALFORMED:
            pass
        raise damaged("an entry cannot be read")

    def unverified_hash(self, address: int) -> bytes:
        """A subtree's hash, stored or recomputed, for the caller to verify with its parent."""
        if not address:
            return EMPTY_TREE
        raw = self.segments.read(address, MAX_NODE_SIZE)
        if raw[0] & HASH_STORED:
            size = LAYOUTS[raw[0]][0]
            return raw[size : size + HASH_SIZE]
        self._hashed.clear()
        return self._load(raw, address, self.work_limit - 1)[0]

    def _load(self, raw: bytes, address: int, spare_work: int) -> tuple[bytes, Node]:
        """Hash one node from its entry and its children's hashes.

        Written out flat, since a call costs as much as a hash. It calls itself only for a child
        whose hash is left out, which `spare_work` bounds at twice the skip factor.
        """
        if spare_work < 0:
            raise damaged("too many hashes are left out")
        segments = self.segments
        size, entry_mask, left_shift, left_mask, right_shift = LAYOUTS[raw[0]]
        word = _from_bytes(raw[:size], "little")

        entry_at = address - (word >> 8 & entry_mask)
        raw = segments[entry_at >> SEGMENT_BITS](ENTRY_READ, entry_at & OFFSET_MASK)
        kind, _, key_size, value_size = _unpack_header(raw)
        value_at = _HEADER_SIZE + key_size
        if kind == FIRST_PART and value_at + value_size <= ENTRY_READ:
            key = raw[_HEADER_SIZE:value_at]
            entry_hash = sha256(raw[: value_at + value_size]).digest()
        else:
            entry = self.unverified_entry(entry_at)
            key, entry_hash = entry.key, hash_entry(entry)

        left_hash = right_hash = EMPTY_TREE
        left_work = right_work = 0
        if left_at := word >> left_shift & left_mask:
            left_at = address - left_at
            raw = segments[left_at >> SEGMENT_BITS](MAX_NODE_SIZE, left_at & OFFSET_MASK)
            if raw[0] & HASH_STORED:
                size = LAYOUTS[raw[0]][0]
                left_hash = raw[size : size + HASH_SIZE]
            else:
                left_hash, child = self._load(raw, left_at, spare_work - 1)
                left_work = 1 + child[6] + child[9]
                self._hashed[left_hash] = child
        if right_at := word >> right_shift:
            right_at = address - right_at
            raw = segments[right_at >> SEGMENT_BITS](MAX_NODE_SIZE, right_at & OFFSET_MASK)
            if raw[0] & HASH_STORED:
                size = LAYOUTS[raw[0]][0]
                right_hash = raw[size : size + HASH_SIZE]
            else:
                right_hash, child = self._load(raw, right_at, spare_work - left_work - 1)
                right_work = 1 + child[6] + child[9]
                self._hashed[right_hash] = child

        # No stored hash is longer than it should be, so a short one cannot hash to the same.
        digest = sha256(NODE + left_hash + entry_hash + right_hash).digest()
        priority = sha256(self.priority_prefix + key).digest()
        return digest, (
            key, priority, entry_hash, entry_at,
            left_hash, left_at, left_work,
            right_hash, right_at, right_work,
        )  # fmt: skip

    def forget(self) -> None:
        """Drop every address held, because the bytes there may change."""
        self.cache.clear()
        self._hashed.clear()
