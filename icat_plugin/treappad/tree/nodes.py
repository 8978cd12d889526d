"""What a node is, and the interface that the plain tree and the compiled kernel share.

An address only says where to look. A wrong one leads to a wrong hash, and so to an error.
"""

from collections.abc import Iterable
from typing import Protocol

import msgspec

from icat_plugin.base.errors import TamperedError
from icat_plugin.treappad.format.entries import ChangeFields, TreeEntry, show_key
from icat_plugin.treappad.format.hashing import EMPTY_TREE, damaged
from icat_plugin.treappad.format.layout import MAX_DEPTH
from icat_plugin.treappad.tree.segments import Appender

# The memory in which one catalog's trees may keep verified nodes.
CACHE_BYTES = 272 << 20
# A scan counts a large entry once more for each so many bytes, which bounds a batch's memory.
USUAL_ENTRY = 384
# The address of what a merge has hashed but not written. It lies in no segment.
NOWHERE = 1


class Subtree(msgspec.Struct, frozen=True, gc=False):
    """A subtree's hash and the address of its top node, which is 0 if it has no entries.

    `work` is the number of nodes to hash because that hash is not stored.
    """

    digest: bytes
    address: int
    work: int = 0


EMPTY = Subtree(EMPTY_TREE, 0)


class Node(msgspec.Struct, frozen=True, gc=False):
    """An entry's key, hash and address, with the subtrees of smaller and of greater keys."""

    key: bytes
    entry_hash: bytes
    entry_address: int
    left: Subtree
    right: Subtree


class Nodes(Protocol):
    """The nodes of every snapshot of one tree, for one thread at a time.

    Each answer is verified against the hash of `top`. Damage raises `TamperedError`.
    """

    def node(self, top: Subtree) -> Node:
        """The top node of a subtree that has entries."""

    def entry(self, node: Node) -> TreeEntry:
        """The entry of a verified node."""

    def get(self, top: Subtree, key: bytes) -> TreeEntry | None:
        """The key's entry, or None if there is none."""

    def values(self, top: Subtree, keys: Iterable[bytes]) -> list[bytes | None]:
        """Each key's value, or None if there is none."""

    def first_present(self, top: Subtree, keys: Iterable[bytes]) -> bytes | None:
        """The first of the keys that exists. The paths to them are kept for the next merge."""

    def scan(
        self, top: Subtree, low: bytes, high: bytes, room: int
    ) -> tuple[list[TreeEntry], bool]:
        """Up to `room` entries from `low` up to `high`, and whether that is surely all."""

    def merge(
        self, top: Subtree, changes: Iterable[ChangeFields], snapshot: int, out: Appender | None
    ) -> tuple[Subtree, int]:
        """The tree that sorted changes make of `top`, and the number of new keys.

        The new bytes go to `out`. Without it, the tree is only hashed and lies `NOWHERE`.
        """

    def expect(self, entries: int) -> None:
        """Learn that the tree has so many entries, to choose which nodes to keep in memory."""

    def forget(self) -> None:
        """Drop every node held in memory, because the bytes at its addresses may change."""


def too_deep() -> TamperedError:
    """The error for a stored path that is longer than any that a merge writes."""
    return damaged("the tree is too deep")


def would_be_too_deep() -> TamperedError:
    """The error for changes that would make too long a path."""
    return TamperedError(
        f"The tree would be more than {MAX_DEPTH} deep, which does not happen by chance.",
        "Someone who knows the catalog's salt has chosen these keys.",
    )


def broken_rule(snapshot: int, fault: str, key: bytes) -> TamperedError:
    """The error for a change that may not be applied."""
    return TamperedError(
        f"Snapshot {snapshot} breaks the rule that a catalog only grows: it {fault} "
        f"{show_key(key)}.",
        "Keep the catalog's files as evidence, then run `icat recover`.",
    )
