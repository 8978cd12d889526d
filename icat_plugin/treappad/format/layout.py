"""How a node lies on disk: a shape byte, three distances backwards, and perhaps its hash.

The distances lead to the entry and the two children. Most are short, so the shape byte gives
each its own width.
"""

import struct
from itertools import product

import msgspec

from icat_plugin.treappad.format.hashing import HASH_SIZE, damaged

MAX_DEPTH = 256
# The skip factor is how many nodes a reader may have to hash for one hash that was left out.
MAX_SKIP = 6
DEFAULT_SKIP = 1

HASH_STORED = 0x80
_WIDTHS = (0, 1, 3, 4, 5)
MAX_NODE_SIZE = 1 + 3 * _WIDTHS[-1] + HASH_SIZE

# Follows a later part on disk: the address of the part before it.
PREVIOUS_PART = struct.Struct(">Q")

# The widths of the three distances, by the shape byte without `HASH_STORED`, and the reverse.
_SHAPE_WIDTHS = list(product(_WIDTHS, repeat=3))
_SHAPES = {widths: shape for shape, widths in enumerate(_SHAPE_WIDTHS)}
# The least width for a distance, by its length in bits.
_WIDTH_FOR = [min(w for w in _WIDTHS if bits <= 8 * w) for bits in range(8 * _WIDTHS[-1] + 1)]


class StoredNode(msgspec.Struct, frozen=True, gc=False):
    """The addresses of a node's entry and children, 0 for no child, and its hash if stored."""

    entry: int
    left: int
    right: int
    digest: bytes


def encode_node(address: int, entry: int, left: int, right: int, digest: bytes) -> bytes:
    """The bytes of a node at `address`. An empty `digest` leaves its hash out."""
    to_entry, to_left, to_right = (
        address - entry,
        left and address - left,
        right and address - right,
    )
    if min(to_entry, to_left, to_right) < 0:
        raise damaged("an address lies outside the tree's files")
    entry_width = _WIDTH_FOR[to_entry.bit_length()]
    left_width = _WIDTH_FOR[to_left.bit_length()]
    right_width = _WIDTH_FOR[to_right.bit_length()]
    shape = _SHAPES[entry_width, left_width, right_width]
    return (
        (shape | HASH_STORED if digest else shape).to_bytes()
        + to_entry.to_bytes(entry_width, "little")
        + to_left.to_bytes(left_width, "little")
        + to_right.to_bytes(right_width, "little")
        + digest
    )


def decode_node(raw: bytes, address: int) -> StoredNode:
    """The node with which `raw` begins, read at `address`. Raises `TamperedError` if none does."""
    if not raw or (shape := raw[0] & ~HASH_STORED) >= len(_SHAPE_WIDTHS):
        raise damaged("a node cannot be read")
    entry_width, left_width, right_width = _SHAPE_WIDTHS[shape]
    left_start = 1 + entry_width
    right_start = left_start + left_width
    hash_start = right_start + right_width
    end = hash_start + HASH_SIZE if raw[0] & HASH_STORED else hash_start
    if len(raw) < end:
        raise damaged("a node cannot be read")
    to_entry = int.from_bytes(raw[1:left_start], "little")
    to_left = int.from_bytes(raw[left_start:right_start], "little")
    to_right = int.from_bytes(raw[right_start:hash_start], "little")
    # Otherwise a child that has entries could lie at the address of "no child".
    if max(to_entry, to_left, to_right) >= address:
        raise damaged("an address lies outside the tree's files")
    left, right = to_left and address - to_left, to_right and address - to_right
    return StoredNode(address - to_entry, left, right, raw[hash_start:end])
