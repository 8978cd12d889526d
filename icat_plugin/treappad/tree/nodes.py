"""Read nodes and entries, verify each against its parent's hash, and cache the verified ones.

An address only says where to look. A wrong one leads to a wrong hash, and so to an error.
"""

import struct
from hashlib import sha256
from typing import TypeAlias

from icat_plugin.treappad.format.entries import (
    MAX_PARTS,
    PART_HEADER,
    TreeEntry,
    TreePart,
    hash_entry,
)
from icat_plugin.treappad.format.hashing import (
    EMPTY_TREE,
    FIRST_PART,
    HASH_SIZE,
    LATER_PART,
    NODE,
    PRIORITY,
    damaged,
)
from icat_plugin.treappad.format.layout import HASH_STORED, LAYOUTS, MAX_NODE_SIZE, PREVIOUS_PART
from icat_plugin.treappad.tree.segments import OFFSET_MASK, SEGMENT_BITS, Segments

#   key, priority, entry hash, entry address,
#   left hash, left address, left work, right hash, right address, right work
# "Work" is the number of nodes to hash because the child's hash is not stored.
Node: TypeAlias = tuple[bytes, bytes, bytes, int, bytes, int, int, bytes, int, int]

# The cache packs a node into one string, which takes half the memory of the tuple and its parts.
# The key comes first, so the other fields lie at fixed distances from the end.
_AFTER_KEY = "32s32sQ32sQB32sQB"
KEY_END = -struct.calcsize("<" + _AFTER_KEY)
CHILD = struct.Struct("<32sQB")
LEFT_START, RIGHT_START = -2 * CHILD.size, -CHILD.size

# Together about 330 MB. Long keys lower the numbers, so as not to raise the bytes.
UPPER_CAPACITY = 660_000
PATH_CAPACITY = 170_000
_USUAL_KEY = 80
_NODE_BYTES = 400


class _Packings(dict[int, struct.Struct]):
    """By the size of the packed node."""

    def __missing__(self, size: int) -> struct.Struct:
        self[size] = struct.Struct(f"<{size + KEY_END}s{_AFTER_KEY}")
        return self[size]


PACKINGS = _Packings()


def unpack(packed: bytes) -> Node:
    """The node that the cache holds as these bytes."""
    return PACKINGS[len(packed)].unpack(packed)


class NodeCache:
    """Verified nodes, kept in bounded memory.

    `upper` has the highest priorities, which are the top of the tree, where all paths meet.

    `paths` has what lies below on the way to keys about to be sealed, so it is read only once.
    """

    def __init__(self) -> None:
        # By the hash's first byte. One large table would need its size again whenever it is
        # rebuilt, and leave holes in the heap.
        self.upper: list[dict[bytes, bytes]] = [{} for _ in range(256)]
        self.paths: dict[bytes, bytes] = {}
        self._entries = 0
        self._longest_key = _USUAL_KEY
        self._fit()

    def expect(self, entries: int) -> None:
        """Take in fewer priorities as the tree grows."""
        if entries > self._entries:
            self._entries = entries
            self._fit()

    def keep(self, digest: bytes, node: Node, on_path: bool) -> None:
        """Offer a verified node to the cache, which drops others if it needs the room."""
        key_size = len(node[0])
        if key_size > self._longest_key:
            self._longest_key = key_size
            self._fit()
        if node[1] >= self.lowest_priority:
            self.upper[digest[0]][digest] = PACKINGS[key_size - KEY_END].pack(*node)
            self._surely_free -= 1
            if self._surely_free < 0:
                self._make_room()
        elif on_path and len(self.paths) < self._path_room:
            self.paths[digest] = PACKINGS[key_size - KEY_END].pack(*node)

    def clear(self) -> None:
        """Drop every node held."""
        for table in (*self.upper, self.paths):
            table.clear()

    def _fit(self) -> None:
        weight = 1 + (self._longest_key - _USUAL_KEY) / _NODE_BYTES
        self._upper_room = int(UPPER_CAPACITY / weight)
        self._path_room = int(PATH_CAPACITY / weight)
        self._surely_free = 0
        left_out = max(0, self._entries - self._upper_room * 19 // 20)
        lowest = (left_out << 8 * HASH_SIZE) // (self._entries + 1)
        self.lowest_priority = lowest.to_bytes(HASH_SIZE)

    def _make_room(self) -> None:
        if self._count() > self._upper_room * 99 // 100:
            self._evict()
        self._surely_free = self._upper_room - self._count()

    def _count(self) -> int:
        return sum(map(len, self.upper))

    def _evict(self) -> None:
        lowest = self.lowest_priority
        for table in self.upper:
            for digest in [d for d, packed in table.items() if packed[KEY_END:] < lowest]:
                del table[digest]
        # What is left over belongs to other snapshots, and cannot be told from the rest.
        if self._count() > self._upper_room * 49 // 50:
            for table in self.upper:
                table.clear()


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
        """The verified node with this hash: from the cache, or else read at `address`."""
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

    def entry(self, node: Node) -> TreeEntry:
        """The verified entry of a verified node."""
        entry = self.unverified_entry(node[3])
        if hash_entry(entry) != node[2]:
            raise damaged("an entry does not match its hash")
        return entry

    def unverified_entry(self, address: int) -> TreeEntry:
        """Read the entry whose newest part is at `address`. The caller must check its hash."""
        parts: list[TreePart] = []
        try:
            while len(parts) < MAX_PARTS:
                raw = self.segments.read(address, ENTRY_READ)
                kind, snapshot, key_size, value_size = _unpack_header(raw)
                value_at = _HEADER_SIZE + key_size
                end = value_at + value_size
                if end + PREVIOUS_PART.size > ENTRY_READ:
                    raw = self.segments.read(address, end + PREVIOUS_PART.size)
                parts.append(TreePart(snapshot, raw[value_at:end]))
                if kind == FIRST_PART and end <= len(raw):
                    return TreeEntry(raw[_HEADER_SIZE:value_at], tuple(reversed(parts)))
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
