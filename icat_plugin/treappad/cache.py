"""Nodes that were verified already, found by their hash and bounded in size."""

import struct
from typing import TypeAlias

from icat_plugin.treappad.hashing import HASH_SIZE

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
    return PACKINGS[len(packed)].unpack(packed)


class NodeCache:
    """`upper` has the highest priorities, which are the top of the tree, where all paths meet.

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
