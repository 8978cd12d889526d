"""Read a range of keys in batches, each verified whole before any of it is handed out.

Hashing from the leaves up needs no stored hash inside the range, and reads each node once.
"""

from hashlib import sha256

from icat_plugin.treappad.entries import PART_HEADER, Entry, Part, hash_entry
from icat_plugin.treappad.hashing import EMPTY_TREE, FIRST_PART, NODE, damaged
from icat_plugin.treappad.layout import LAYOUTS, MAX_DEPTH, MAX_NODE_SIZE
from icat_plugin.treappad.nodes import ENTRY_READ, MALFORMED, Nodes
from icat_plugin.treappad.segments import OFFSET_MASK, SEGMENT_BITS

_HEADER_SIZE = PART_HEADER.size


def read_batch(
    nodes: Nodes, digest: bytes, address: int, low: bytes, high: bytes, room: int
) -> tuple[list[Entry], bool]:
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
) -> tuple[list[Entry], bytes, int]:
    """Walk in key order, flat like `Nodes._load` and for the same reason."""
    segments, unpack_header, from_bytes = nodes.segments, PART_HEADER.unpack_from, int.from_bytes
    entries: list[Entry] = []
    # A node that waits for its left side, or all that precedes the right side in a node's hash.
    waiting: list[tuple[Entry, bytes, int] | bytes] = []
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
                entry = Entry(key, (Part(snapshot, raw[value_at:end]),))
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
