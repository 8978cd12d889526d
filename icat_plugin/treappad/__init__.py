"""The TreapPAD, a persistent authenticated dictionary. docs/format.md defines its bytes.

`format` has what is hashed and written, without I/O, and `tree` reads and merges.
Sealed state is in `head`, `history` and `snapshots`, and what waits for a seal in `epoch`.
`pad` puts them together, and `checks` verifies the whole.
"""

from icat_plugin.treappad.format.entries import (
    AFTER_ALL_KEYS,
    Change,
    TreeEntry,
    TreePart,
    prefix_end,
)
from icat_plugin.treappad.format.records import Record, Token
from icat_plugin.treappad.history import History
from icat_plugin.treappad.pad import Pad
from icat_plugin.treappad.tree.forest import Forest
from icat_plugin.treappad.tree.kernel import describe_kernel, has_kernel

__all__ = [
    "AFTER_ALL_KEYS",
    "Change",
    "Forest",
    "History",
    "Pad",
    "Record",
    "Token",
    "TreeEntry",
    "TreePart",
    "describe_kernel",
    "has_kernel",
    "prefix_end",
]
