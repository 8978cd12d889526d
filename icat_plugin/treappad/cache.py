"""Nodes that were verified already, found by their hash and bounded in number."""

from typing import TypeAlias

from icat_plugin.treappad.hashing import HASH_SIZE

# A plain tuple: half a million are held, and the collector does not track tuples of atoms.
#   key, priority, entry hash, entry address,
#   left hash, left address, left work, right hash, right address, right work
# "Work" is the number of nodes to hash because the child's hash is not stored.
Node: TypeAlias = tuple[bytes, bytes, bytes, int, bytes, int, int, bytes, int, int]

# Together about 340 MB. Long keys lower the numbers, not the bytes.
UPPER_CAPACITY = 290_000
PATH_CAPACITY = 190_000
_USUAL_KEY = 64
_NODE_BYTES = 700


class NodeCache:
    """`upper` has the highest priorities, which are the top of the tree, where all paths meet.

    `paths` has what lies below on the way to keys about to be sealed, so it is read only once.
    """

    def __init__(self) -> None:
        self.upper: dict[bytes, Node] = {}
        self.paths: dict[bytes, Node] = {}
        self._entries = 0
        self._longest_key = 0
        self._fit()

    def expect(self, entries: int) -> None:
        """Take in fewer priorities as the tree grows."""
        if entries > self._entries:
            self._entries = entries
            self._fit()

    def keep(self, digest: bytes, node: Node, on_path: bool) -> None:
        if len(node[0]) > self._longest_key:
            self._longest_key = len(node[0])
            self._fit()
        if node[1] >= self.lowest_priority:
            self.upper[digest] = node
            if len(self.upper) > self._upper_room:
                self._evict()
        elif on_path and len(self.paths) < self._path_room:
            self.paths[digest] = node

    def clear(self) -> None:
        self.upper.clear()
        self.paths.clear()

    def _fit(self) -> None:
        weight = 1 + max(0, self._longest_key - _USUAL_KEY) / _NODE_BYTES
        self._upper_room = int(UPPER_CAPACITY / weight)
        self._path_room = int(PATH_CAPACITY / weight)
        wanted = self._upper_room * 19 // 20
        left_out = max(0, self._entries - wanted)
        lowest = (left_out << 8 * HASH_SIZE) // (self._entries + 1)
        self.lowest_priority = lowest.to_bytes(HASH_SIZE)

    def _evict(self) -> None:
        upper, lowest = self.upper, self.lowest_priority
        for digest in [digest for digest, node in upper.items() if node[1] < lowest]:
            del upper[digest]
        # What is left over belongs to other snapshots, and cannot be told from the rest.
        if len(upper) > self._upper_room * 49 // 50:
            upper.clear()
