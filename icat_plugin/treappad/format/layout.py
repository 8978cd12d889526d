"""How a node lies on disk: a shape byte, three distances backwards, and perhaps its hash.

The distances lead to the entry and the two children. Most are short, so the shape byte gives
each its own width. Tables stand in for arithmetic because every read and write comes by here.
"""

import struct
from itertools import product

from icat_plugin.treappad.format.hashing import HASH_SIZE

MAX_DEPTH = 256
# The skip factor is how many nodes a reader may have to hash for one hash that was left out.
MAX_SKIP = 6
DEFAULT_SKIP = 1

HASH_STORED = 0x80
_WIDTHS = (0, 1, 3, 4, 5)
MAX_NODE_SIZE = 1 + 3 * _WIDTHS[-1] + HASH_SIZE

# Follows a later part on disk: the address of the part before it.
PREVIOUS_PART = struct.Struct(">Q")

# By the bit length of a distance: what it adds to the shape byte.
RIGHT_SHAPE = [
    next(code for code, width in enumerate(_WIDTHS) if bits <= 8 * width)
    for bits in range(8 * _WIDTHS[-1] + 1)
]
LEFT_SHAPE = [5 * code for code in RIGHT_SHAPE]
ENTRY_SHAPE = [25 * code for code in RIGHT_SHAPE]

# By shape byte, taking the node as one little-endian number: its size without the hash, then
# the mask of the entry's distance, the shift and mask of the left, and the shift of the right.
LAYOUTS = {
    shape | stored: (
        1 + entry + left + right,
        256**entry - 1,
        8 * (1 + entry),
        256**left - 1,
        8 * (1 + entry + left),
    )
    for shape, (entry, left, right) in enumerate(product(_WIDTHS, repeat=3))
    for stored in (0, HASH_STORED)
}
