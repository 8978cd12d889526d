"""One snapshot's tree. Every answer, "absent" included, is verified against its root.

Hashing from the leaves up needs no stored hash inside the range, and reads each node once.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from hashlib import sha256

from icat_plugin.base import formats
from icat_plugin.base.errors import TamperedError
from icat_plugin.treappad.format import proofs
from icat_plugin.treappad.format.entries import (
    AFTER_ALL_KEYS,
    PART_HEADER,
    Change,
    TreeEntry,
    TreePart,
    hash_entry,
    key_after,
)
from icat_plugin.treappad.format.hashing import EMPTY_TREE, FIRST_PART, HASH_SIZE, NODE, damaged
from icat_plugin.treappad.format.layout import LAYOUTS, MAX_DEPTH, MAX_NODE_SIZE
from icat_plugin.treappad.tree.nodes import (
    CHILD,
    ENTRY_READ,
    KEY_END,
    LEFT_START,
    MALFORMED,
    PACKINGS,
    RIGHT_START,
    Node,
    Nodes,
)
from icat_plugin.treappad.tree.segments import OFFSET_MASK, SEGMENT_BITS

_HEADER_SIZE = PART_HEADER.size


def read_batch(
    nodes: Nodes, digest: bytes, address: int, low: bytes, high: bytes, room: int
) -> tuple[list[TreeEntry], bool]:
    """Up to `room` of a subtree's entries from `low` up to `high`, and whether that is all."""
    try:
        entries, found, room = _walk(nodes, address, low, high, room)
    except MALFORMED:
        raise damaged("a node cannot be read") from None
    if found != digest:
        raise damaged("a range of entries does not match its hash")
    return entries, room > 0


def _walk(
    nodes: Nodes, address: int, low: bytes, high: bytes, room: int
) -> tuple[list[TreeEntry], bytes, int]:
    """Walk in key order, flat like `Nodes._load` and for the same reason."""
    segments, unpack_header, from_bytes = nodes.segments, PART_HEADER.unpack_from, int.from_bytes
    entries: list[TreeEntry] = []
    # A node that waits for its left side, or all that precedes the right side in a node's hash.
    waiting: list[tuple[TreeEntry, bytes, int] | bytes] = []
    while True:
        while address:
            # A node that was never copied has its entry just before it, so one read gets both.
            offset = address & OFFSET_MASK
            lead = ENTRY_READ if offset > ENTRY_READ else offset
            raw = segments[address >> SEGMENT_BITS](lead + MAX_NODE_SIZE, offset - lead)
            size, entry_mask, left_shift, left_mask, right_shift = LAYOUTS[raw[lead]]
            word = from_bytes(raw[lead : lead + size], "little")
            distance = word >> 8 & entry_mask
            start = lead - distance
            if start < 0:
                start, entry_at = 0, address - distance
                raw = segments[entry_at >> SEGMENT_BITS](ENTRY_READ, entry_at & OFFSET_MASK)

            kind, snapshot, key_size, value_size = unpack_header(raw, start)
            value_at = start + _HEADER_SIZE + key_size
            end = value_at + value_size
            if kind == FIRST_PART and end <= len(raw):
                key = raw[start + _HEADER_SIZE : value_at]
                entry = TreeEntry(key, (TreePart(snapshot, raw[value_at:end]),))
                entry_hash = sha256(raw[start:end]).digest()
            else:
                entry = nodes.unverified_entry(address - distance)
                key, entry_hash = entry.key, hash_entry(entry)
                # A batch is bounded in bytes too.
                room -= min(room - 1, (len(key) + len(entry.value)) // ENTRY_READ)

            left, right = word >> left_shift & left_mask, word >> right_shift
            if key < low:
                waiting.append(NODE + nodes.unverified_hash(left and address - left) + entry_hash)
                address = right and address - right
            else:
                waiting.append((entry, entry_hash, right and address - right))
                address = left and address - left
            if len(waiting) > MAX_DEPTH:
                raise damaged("the tree is too deep")

        digest = EMPTY_TREE
        while waiting:
            above = waiting.pop()
            if isinstance(above, bytes):
                digest = sha256(above + digest).digest()
                continue
            entry, entry_hash, address = above
            right_hash = EMPTY_TREE
            if room and entry.key < high:
                entries.append(entry)
                room -= 1
                if address and room:
                    waiting.append(NODE + digest + entry_hash)
                    break
            if address:
                right_hash = nodes.unverified_hash(address)
            digest = sha256(NODE + digest + entry_hash + right_hash).digest()
        else:
            return entries, digest, room


# Batches start small, for callers that want only the first few entries.
_FIRST_BATCH = 32
_LARGEST_BATCH = 8192


@dataclass(frozen=True)
class Tree:
    """One snapshot's treap. All that is read from it is verified against `root`."""

    nodes: Nodes
    root: bytes
    address: int
    count: int

    def __post_init__(self) -> None:
        if (self.root == EMPTY_TREE) != (self.address == 0):
            raise damaged("a snapshot's root is not where it should be")
        self.nodes.cache.expect(self.count)

    def get(self, key: bytes) -> TreeEntry | None:
        """The key's entry, or None if the verified path shows that there is none."""
        nodes = self.nodes
        digest, address = self._past_cache(key)
        for _ in range(MAX_DEPTH + 1):
            if not address:
                return None
            node = nodes.get(digest, address)
            if key == node[0]:
                return nodes.entry(node)
            digest, address = (node[4], node[5]) if key < node[0] else (node[7], node[8])
        raise _too_deep()

    def first_present(self, sorted_keys: Iterable[bytes]) -> bytes | None:
        """The first of the keys that exists. Each descent starts where it parts from the last."""
        cache, read = self.nodes.cache, self.nodes.read
        upper, paths, keep = cache.upper, cache.paths.get, cache.keep
        digest, address = self.root, self.address
        bound = AFTER_ALL_KEYS  # the keys below it lie in the subtree in hand
        ahead: list[tuple[bytes, bytes, int]] = []  # each next bound, with the subtree below it
        for key in sorted_keys:
            while key >= bound:
                if key == bound:
                    return key
                bound, digest, address = ahead.pop()
            depth = len(ahead)
            while address:
                if packed := upper[digest[0]].get(digest) or paths(digest):
                    node = PACKINGS[len(packed)].unpack(packed)
                else:
                    node = read(digest, address)
                    keep(digest, node, True)
                if key < node[0]:
                    ahead.append((bound, node[7], node[8]))
                    bound, digest, address = node[0], node[4], node[5]
                elif key > node[0]:
                    digest, address = node[7], node[8]
                else:
                    return key
                depth += 1
                if depth > MAX_DEPTH:
                    raise _too_deep()
        return None

    def scan(self, low: bytes = b"", high: bytes = AFTER_ALL_KEYS) -> Iterator[TreeEntry]:
        """Every entry with low <= key < high, in order."""
        for batch in self.batches(low, high):
            yield from batch

    def batches(self, low: bytes, high: bytes) -> Iterator[list[TreeEntry]]:
        """The entries with low <= key < high, in order, as lists that start short and grow."""
        room, is_last = _FIRST_BATCH, False
        while not is_last:
            digest, address = self._top_of_range(low, high)
            entries, is_last = read_batch(self.nodes, digest, address, low, high, room)
            if entries:
                low = key_after(entries[-1].key)
                yield entries
            room = min(4 * room, _LARGEST_BATCH)

    def changes(self, snapshot: int, start: int) -> Iterator[Change]:
        """The parts that `snapshot` added, whose bytes begin at the address `start`."""
        digest, address = self.root, self.address
        above: list[Node] = []
        previous: bytes | None = None
        while above or address >= start:
            while address >= start:
                above.append(self.nodes.get(digest, address))
                _check_depth(len(above))
                digest, address = above[-1][4:6]
            node = above.pop()
            if previous is not None and node[0] <= previous:
                raise damaged("the keys are out of order")
            previous = node[0]
            if node[3] >= start:
                for number, part in enumerate(self.nodes.entry(node).parts):
                    if part.snapshot == snapshot:
                        yield Change(node[0], part.value, number > 0)
            digest, address = node[7:9]

    def prove_members(self, low: bytes, high: bytes | None = None) -> bytes:
        """A proof of the entries in a range, or of the one key `low`. It shows no other key."""
        high = key_after(low) if high is None else high
        proof = bytearray([formats.TREE_PROOF.choose()])
        pending: list[tuple[bytes, int, int] | bytes] = [(self.root, self.address, 1)]
        while pending:
            step = pending.pop()
            if isinstance(step, bytes):
                proof += step
            elif not step[1]:
                proof += proofs.encode_unopened(step[0])
            else:
                digest, address, depth = step
                _check_depth(depth)
                node = self.nodes.get(digest, address)
                key = node[0]
                proof += proofs.OPENED
                pending.append((node[7], node[8] if key_after(key) < high else 0, depth + 1))
                if low <= key < high:
                    pending.append(proofs.encode_shown(self.nodes.entry(node)))
                else:
                    pending.append(proofs.encode_hidden(node[2]))
                pending.append((node[4], node[5] if key > low else 0, depth + 1))
        return bytes(proof)

    def prove_range(self, low: bytes, high: bytes | None = None) -> bytes:
        """The paper's proof of all that a range holds, or of whether the one key `low` exists.

        It shows the neighbour on each side too, since only they can prove that nothing is left out.
        """
        high = key_after(low) if high is None else high
        before, after = self._neighbours(low)[0], self._neighbours(high)[1]
        return self.prove_members(before, key_after(after))

    def _past_cache(self, key: bytes) -> tuple[bytes, int]:
        """Descend through cached nodes without unpacking them, as far as they lead."""
        upper, digest, side, parent = self.nodes.cache.upper, self.root, 0, b""
        while packed := upper[digest[0]].get(digest):
            its_key = packed[:KEY_END]
            if key == its_key:
                break
            parent, side = packed, LEFT_START if key < its_key else RIGHT_START
            digest = packed[side : side + HASH_SIZE]
        return CHILD.unpack_from(parent, side)[:2] if parent else (self.root, self.address)

    def _top_of_range(self, low: bytes, high: bytes) -> tuple[bytes, int]:
        """The hash and address of the least subtree that holds a whole range."""
        digest, address = self.root, self.address
        for _ in range(MAX_DEPTH + 1):
            if not address:
                return digest, address
            node = self.nodes.get(digest, address)
            if low <= node[0] < high:
                return digest, address
            digest, address = node[7:9] if node[0] < low else node[4:6]
        raise _too_deep()

    def _neighbours(self, bound: bytes) -> tuple[bytes, bytes]:
        """The greatest key below `bound` and the least key from it on, or the ends of all keys."""
        digest, address, before, after = self.root, self.address, b"", AFTER_ALL_KEYS
        for _ in range(MAX_DEPTH + 1):
            if not address:
                return before, after
            node = self.nodes.get(digest, address)
            if node[0] < bound:
                before, digest, address = node[0], node[7], node[8]
            else:
                after, digest, address = node[0], node[4], node[5]
        raise _too_deep()


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise _too_deep()


def _too_deep() -> TamperedError:
    return damaged("the tree is too deep")
