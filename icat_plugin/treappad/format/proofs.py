"""Check proofs about a snapshot, given only its root. `Forest` makes them.

A proof has each of the trees in key order, with the parts of no interest replaced by their hashes:

    subtree = EMPTY | PRUNED hash | OPENED subtree entry subtree
    entry   = HIDDEN hash | SHOWN key parts
"""

import struct
from operator import attrgetter

from icat_plugin.base import formats
from icat_plugin.treappad.format.entries import TreeEntry, TreePart, hash_entry, key_after, show_key
from icat_plugin.treappad.format.hashing import (
    EMPTY_TREE,
    HASH_SIZE,
    Cursor,
    node_hash,
)
from icat_plugin.treappad.format.layout import MAX_DEPTH
from icat_plugin.treappad.format.partitions import partition_of, partitions_for, split_root

EMPTY, PRUNED, OPENED, HIDDEN, SHOWN = (bytes([tag]) for tag in range(5))

_SHOWN_HEADER = struct.Struct(">HB")  # key length, number of parts
_PART_HEADER = struct.Struct(">IH")  # snapshot, value length


def encode_unopened(digest: bytes) -> bytes:
    """A subtree of no interest, as a proof gives it: empty, or only its hash."""
    return EMPTY if digest == EMPTY_TREE else PRUNED + digest


def encode_hidden(entry_hash: bytes) -> bytes:
    """An entry of no interest, as a proof gives it: only its hash."""
    return HIDDEN + entry_hash


def encode_shown(entry: TreeEntry) -> bytes:
    """An entry as a proof discloses it: its key and every part."""
    parts = (_PART_HEADER.pack(part.snapshot, len(part.value)) + part.value for part in entry.parts)
    header = _SHOWN_HEADER.pack(len(entry.key), len(entry.parts))
    return SHOWN + header + entry.key + b"".join(parts)


def check_members(proof: bytes, root: bytes) -> list[TreeEntry]:
    """Check a proof of membership, and return the entries shown. Others may lie between them."""
    trees = _trees(Cursor(proof, "The proof"), root)
    return sorted([entry for tree in trees for entry in tree if entry], key=attrgetter("key"))


def check_range(proof: bytes, root: bytes, low: bytes, high: bytes) -> list[TreeEntry]:
    """Check the paper's range proof, and return all the entries with low <= key < high.

    Raises if the proof could be hiding one. The range, and never the proof, says which trees count.
    """
    cursor = Cursor(proof, "The proof")
    trees, entries = _trees(cursor, root), []
    for number in partitions_for(low, high, len(trees)):
        entries += _whole_range(cursor, trees[number], low, high)
    return sorted(entries, key=attrgetter("key"))


def check_key(proof: bytes, root: bytes, key: bytes) -> TreeEntry | None:
    """Check the paper's proof that a key is present or absent. Returns its entry, or None."""
    entries = check_range(proof, root, key, key_after(key))
    return entries[0] if entries else None


def _whole_range(
    cursor: Cursor, contents: list[TreeEntry | None], low: bytes, high: bytes
) -> list[TreeEntry]:
    entries = []
    may_hide = False  # whether something was left out that may be `low` or greater
    for entry in contents:
        if entry is None:
            may_hide = True
        elif entry.key <= low:
            may_hide = False
        if entry and low <= entry.key < high:
            entries.append(entry)
        if entry and key_after(entry.key) >= high:
            break
    if may_hide:
        raise cursor.invalid(f"it does not cover all keys from {show_key(low)}")
    return entries


def _trees(cursor: Cursor, root: bytes) -> list[list[TreeEntry | None]]:
    """What the proof shows of each tree."""
    cursor.take_version(formats.TREE_PROOF)
    trees = [_contents(cursor, tree_hash) for tree_hash in split_root(root)]
    cursor.finish()
    for number, contents in enumerate(trees):
        if any(partition_of(entry.key, len(trees)) != number for entry in contents if entry):
            raise cursor.invalid("it shows a key in the wrong tree")
    return trees


def _contents(cursor: Cursor, root: bytes) -> list[TreeEntry | None]:
    """What the proof shows of one tree, in key order, with None wherever it leaves some out."""
    contents: list[TreeEntry | None] = []
    # For each opened node: nothing yet, or its left hash and entry hash.
    opened: list[tuple[bytes, bytes] | None] = []
    while True:
        tag = cursor.take(1)
        if tag == OPENED and len(opened) < MAX_DEPTH:
            opened.append(None)
            continue
        digest = _take_unopened(cursor, tag, contents)
        while opened and (top := opened[-1]):
            digest = node_hash(*top, digest)
            opened.pop()
        if not opened:
            break
        opened[-1] = (digest, _take_entry(cursor, contents))
    if digest != root:
        raise cursor.invalid("it does not lead to the snapshot's root")
    keys = [entry.key for entry in contents if entry]
    if keys != sorted(set(keys)):
        raise cursor.invalid("its keys are out of order")
    return contents


def _take_unopened(cursor: Cursor, tag: bytes, contents: list[TreeEntry | None]) -> bytes:
    if tag == EMPTY:
        return EMPTY_TREE
    if tag != PRUNED:
        raise cursor.invalid("a subtree is of no known kind, or too deep")
    contents.append(None)
    return cursor.take(HASH_SIZE)


def _take_entry(cursor: Cursor, contents: list[TreeEntry | None]) -> bytes:
    tag = cursor.take(1)
    if tag == HIDDEN:
        contents.append(None)
        return cursor.take(HASH_SIZE)
    key_size, part_count = cursor.unpack(_SHOWN_HEADER)
    if tag != SHOWN or not part_count:
        raise cursor.invalid("an entry is of no known kind")
    key = cursor.take(key_size)
    parts = []
    for _ in range(part_count):
        snapshot, size = cursor.unpack(_PART_HEADER)
        parts.append(TreePart(snapshot, cursor.take(size)))
    entry = TreeEntry(key, tuple(parts))
    contents.append(entry)
    return hash_entry(entry)
