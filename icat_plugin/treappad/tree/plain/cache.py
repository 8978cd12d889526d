"""Keep verified nodes, by their hashes, in bounded memory."""

from hashlib import sha256

from icat_plugin.treappad.format.hashing import HASH_SIZE, PRIORITY
from icat_plugin.treappad.tree.nodes import Node

# What Python needs for a node and its place in a table, apart from the key's bytes.
_NODE_BYTES = 660
_USUAL_KEY = 80


class Cache:
    """Two tables of verified nodes.

    The upper one has the highest priorities, which are the top of the tree, where all paths meet.
    The other has the rest of the paths to keys that wait for a seal, so that they are read once.
    """

    def __init__(self, salt: bytes, capacity: int) -> None:
        self._upper: dict[bytes, Node] = {}
        self._paths: dict[bytes, Node] = {}
        self._priority_prefix = PRIORITY + salt
        self._capacity = capacity
        self._entries = 0
        self._longest_key = _USUAL_KEY
        self._fit()

    def priority(self, key: bytes) -> bytes:
        """A key's priority. Of any set of keys, that with the highest is at the top."""
        return sha256(self._priority_prefix + key).digest()

    def find(self, digest: bytes) -> Node | None:
        """The node with this hash, if it is held."""
        return self._upper.get(digest) or self._paths.get(digest)

    def take(self, digest: bytes) -> Node | None:
        """Like `find`, but drop the node, since a copy is about to replace it."""
        return self._upper.pop(digest, None) or self._paths.pop(digest, None)

    def offer(self, digest: bytes, node: Node, priority: bytes, on_path: bool = False) -> None:
        """Keep a verified node if it is high enough, or if it is on a path and there is room."""
        if len(node.key) > self._longest_key:
            self._longest_key = len(node.key)
            self._fit()
        if priority >= self._lowest_priority:
            if len(self._upper) >= self._upper_room:
                self._make_room()
            self._upper[digest] = node
        elif on_path and len(self._paths) < self._path_room:
            self._paths[digest] = node

    def expect(self, entries: int) -> None:
        """Take in fewer priorities as the tree grows."""
        if entries > self._entries:
            self._entries = entries
            self._fit()

    def drop_paths(self) -> None:
        """Drop the paths, which a merge has used."""
        self._paths.clear()

    def clear(self) -> None:
        """Drop every node."""
        self._upper.clear()
        self._paths.clear()

    def _fit(self) -> None:
        room = self._capacity // (_NODE_BYTES + self._longest_key)
        self._path_room = room // 3
        self._upper_room = room - self._path_room
        # Priorities are spread evenly, so a share of them is the same share of the entries.
        left_out = max(0, self._entries - self._upper_room * 9 // 10)
        lowest = (left_out << 8 * HASH_SIZE) // (self._entries + 1)
        self._lowest_priority = lowest.to_bytes(HASH_SIZE)

    def _make_room(self) -> None:
        upper, lowest = self._upper, self._lowest_priority
        for digest in [d for d, node in upper.items() if self.priority(node.key) < lowest]:
            del upper[digest]
        # What is left over belongs to other snapshots, and cannot be told from the rest.
        if len(upper) > self._upper_room * 19 // 20:
            upper.clear()
