"""Apply a sorted change set to a tree in one pass, copying only the paths that it touches.

In key order, the old tree is a row of opened nodes with an untouched subtree, or nothing, between
each two. New keys fall where there is nothing. A treap is the Cartesian tree of its row, so one
stack, the right spine, rebuilds it: a node is complete as soon as a higher priority follows it.
Memory is bounded by the depth, whatever the number of changes.
"""

from collections.abc import Iterable
from hashlib import sha256
from typing import TypeAlias

from icat_plugin.base.errors import TamperedError
from icat_plugin.treappad.format.entries import (
    AFTER_ALL_KEYS,
    MAX_PARTS,
    PART_HEADER,
    ChangeFields,
    amended_hash,
    encode_later_part,
    show_key,
)
from icat_plugin.treappad.format.hashing import EMPTY_TREE, FIRST_PART, HASH_SIZE, NODE
from icat_plugin.treappad.format.layout import (
    ENTRY_SHAPE,
    HASH_STORED,
    LAYOUTS,
    LEFT_SHAPE,
    MAX_DEPTH,
    PREVIOUS_PART,
    RIGHT_SHAPE,
)
from icat_plugin.treappad.tree.nodes import PACKINGS, Node
from icat_plugin.treappad.tree.reading import Tree
from icat_plugin.treappad.tree.segments import Appender, SegmentAppender

_NO_MORE: ChangeFields = (AFTER_ALL_KEYS, b"", False)
_ABOVE_ALL_PRIORITIES = b"\xff" * (HASH_SIZE + 1)

# A node that waits for its right side: priority, key, entry hash, entry address, the entry's
# bytes if they are still to be written; the left side's hash, address, work and height; and the
# hash and address that the node had before.
_Waiting: TypeAlias = tuple[bytes, bytes, bytes, int, bytes, bytes, int, int, int, bytes, int]


def merge(base: Tree, changes: Iterable[ChangeFields], snapshot: int, out: Appender) -> Tree:
    """The tree that `changes` make of `base`, its new bytes appended to `out`.

    Raises TamperedError unless the changes are in key order, put only new keys and amend only
    existing ones. The loop is flat because every new entry takes about a dozen turns of it.
    """
    nodes, count = base.nodes, base.count
    upper, take_path, keep = nodes.cache.upper, nodes.cache.paths.pop, nodes.cache.keep
    priority_prefix, work_limit, pack = nodes.priority_prefix, nodes.work_limit, PART_HEADER.pack
    read, is_stored = nodes.read, isinstance(out, SegmentAppender)
    lowest_kept = nodes.cache.lowest_priority if is_stored else _ABOVE_ALL_PRIORITIES
    buffer, buffer_limit = out.buffer, 0

    remaining = iter(changes)
    next_key, value, is_amend = next(remaining, _NO_MORE)
    # Opened nodes whose left side is being walked, with their hashes and addresses.
    ahead: list[tuple[Node, bytes, int]] = []
    bound = AFTER_ALL_KEYS  # the key of the last of them
    spine: list[_Waiting] = []
    # The subtree in hand. Its height counts only what this merge has seen of it.
    digest, address, work, height = base.root, base.address, 0, 0

    while True:
        while address and next_key < bound:
            # Taken out of the cache, since a copy is about to replace it.
            packed = take_path(digest, None) or upper[digest[0]].pop(digest, None)
            node = PACKINGS[len(packed)].unpack(packed) if packed else read(digest, address)
            ahead.append((node, digest, address))
            bound, digest, address, work = node[0], node[4], node[5], node[6]
            if len(ahead) > MAX_DEPTH:
                raise _too_deep()

        if next_key < bound:
            if is_amend:
                raise _broken_rule(snapshot, "amends the absent key", next_key)
            key, old_digest, old_address, entry_at = next_key, b"", 0, 0
            unwritten = pack(FIRST_PART, snapshot, len(key), len(value)) + key + value
            entry_hash = sha256(unwritten).digest()
            priority = sha256(priority_prefix + key).digest()
            right_hash, right_at, right_work = EMPTY_TREE, 0, 0
            count += 1
            next_key, value, is_amend = next(remaining, _NO_MORE)
            if next_key < key:
                raise _broken_rule(snapshot, "is out of order at", next_key)
        elif ahead:
            node, old_digest, old_address = ahead.pop()
            key, priority, entry_hash, entry_at, _, _, _, right_hash, right_at, right_work = node
            bound = ahead[-1][0][0] if ahead else AFTER_ALL_KEYS
            unwritten = b""
        else:
            key, priority = b"", _ABOVE_ALL_PRIORITIES

        if next_key == key:
            parts = 1 if unwritten else len(nodes.entry(node).parts)
            if len(buffer) >= buffer_limit:
                buffer_limit = out.drain()
            if unwritten:
                entry_at, unwritten = out.append(unwritten), b""
            while next_key == key:
                parts += 1
                if not is_amend or parts > MAX_PARTS:
                    fault = "adds too many parts to" if is_amend else "overwrites"
                    raise _broken_rule(snapshot, fault, key)
                part = encode_later_part(snapshot, value)
                entry_hash = amended_hash(entry_hash, part)
                entry_at = out.append(part + PREVIOUS_PART.pack(entry_at))
                next_key, value, is_amend = next(remaining, _NO_MORE)
            if next_key < key:
                raise _broken_rule(snapshot, "is out of order at", next_key)

        while spine and spine[-1][0] < priority:
            (
                its_priority, its_key, its_entry, its_entry_at, its_unwritten,
                left_hash, left_at, left_work, left_height, was_digest, was_at,
            ) = spine.pop()  # fmt: skip
            its_digest = sha256(NODE + left_hash + its_entry + digest).digest()
            its_work = left_work + work + 1
            if its_work > work_limit:
                its_work = 0
            if its_digest == was_digest:
                its_address = was_at
            else:
                if len(buffer) >= buffer_limit:
                    buffer_limit = out.drain()
                its_address = out.address + len(buffer)
                if its_unwritten:
                    buffer += its_unwritten
                    its_entry_at = its_address
                    its_address += len(its_unwritten)
                if is_stored:
                    to_entry = its_address - its_entry_at
                    to_left = left_at and its_address - left_at
                    to_right = address and its_address - address
                    shape = (
                        ENTRY_SHAPE[to_entry.bit_length()]
                        + LEFT_SHAPE[to_left.bit_length()]
                        + RIGHT_SHAPE[to_right.bit_length()]
                    )
                    size, _, left_shift, _, right_shift = LAYOUTS[shape]
                    word = to_entry << 8 | to_left << left_shift | to_right << right_shift
                    if its_work:
                        buffer += (word | shape).to_bytes(size, "little")
                    else:
                        buffer += (word | shape | HASH_STORED).to_bytes(size, "little")
                        buffer += its_digest
            # New keys stay out of the cache, or one large bag would fill it to no purpose.
            if was_at and its_priority >= lowest_kept:
                keep(its_digest, (
                    its_key, its_priority, its_entry, its_entry_at,
                    left_hash, left_at, left_work, digest, address, work,
                ), False)  # fmt: skip
            digest, address, work = its_digest, its_address, its_work
            height = 1 + (left_height if left_height > height else height)

        if height + len(spine) > MAX_DEPTH:
            raise _too_deep()
        if priority is _ABOVE_ALL_PRIORITIES:
            nodes.cache.paths.clear()
            return Tree(nodes, digest, address, count)
        spine.append((
            priority, key, entry_hash, entry_at, unwritten,
            digest, address, work, height, old_digest, old_address,
        ))  # fmt: skip
        digest, address, work, height = right_hash, right_at, right_work, 0


def _too_deep() -> TamperedError:
    return TamperedError(
        f"The tree would be more than {MAX_DEPTH} deep, which does not happen by chance.",
        "Someone who knows the catalog's salt has chosen these keys.",
    )


def _broken_rule(snapshot: int, fault: str, key: bytes) -> TamperedError:
    return TamperedError(
        f"Snapshot {snapshot} breaks the rule that a catalog only grows: it {fault} "
        f"{show_key(key)}.",
        "Keep the catalog's files as evidence, then run `icat recover`.",
    )
