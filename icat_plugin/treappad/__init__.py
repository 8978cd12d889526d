"""The TreapPAD, a persistent authenticated dictionary. docs/format.md defines its bytes.

Without I/O: `hashing`, `entries`, `records`, `notes`, `changesets`, `proofs`, `skiplist`.
Reading the tree: `segments`, `layout`, `nodes`, `cache`, `scan`, `tree`. Writing it: `merge`.
Sealed state: `head`, `history`, `roots`, `snapshots`. Unsealed: `journal`, `epoch`.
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
from icat_plugin.treappad.tree.reading import Tree

__all__ = [
    "AFTER_ALL_KEYS",
    "Change",
    "History",
    "Pad",
    "Record",
    "Token",
    "Tree",
    "TreeEntry",
    "TreePart",
    "prefix_end",
]
