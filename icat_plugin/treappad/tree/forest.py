"""One snapshot's trees, read as one dictionary. A catalog has a tree for each partition."""

import heapq
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby, islice
from operator import attrgetter
from typing import TypeVar

from icat_plugin.base import formats
from icat_plugin.base.errors import TamperedError
from icat_plugin.treappad.format.entries import (
    AFTER_ALL_KEYS,
    Change,
    ChangeFields,
    TreeEntry,
    key_after,
    show_key,
)
from icat_plugin.treappad.format.hashing import damaged, version_byte
from icat_plugin.treappad.format.partitions import partition_of, partitions_for
from icat_plugin.treappad.format.proofs import encode_unopened
from icat_plugin.treappad.tree.kernel import partitions_of
from icat_plugin.treappad.tree.nodes import broken_rule
from icat_plugin.treappad.tree.reading import Tree
from icat_plugin.treappad.tree.threads import for_each

_ItemT = TypeVar("_ItemT")
_key_of = attrgetter("key")
_MERGED_BATCH = 32


class Forest:
    """A snapshot's entries. Every answer is verified against `root`, in the key's own tree."""

    def __init__(self, trees: Sequence[Tree], count: int) -> None:
        self.trees, self.count = trees, count
        self.root = b"".join(tree.root for tree in trees)
        # For each tree: the bounds and the first batch of the last scan across the trees.
        self._began: dict[int, tuple[bytes, bytes, list[TreeEntry]]] = {}

    def get(self, key: bytes) -> TreeEntry | None:
        """The key's entry, or None if the verified path shows that there is none."""
        return self.trees[partition_of(key, len(self.trees))].get(key)

    def values(self, keys: Sequence[bytes]) -> list[bytes | None]:
        """Each key's value, or None if it is absent. The trees are searched at once."""
        numbers = partitions_of(keys, len(self.trees))
        shares = _dealt(keys, numbers, len(self.trees))
        answers = list(map(iter, for_each(Tree.values, self.trees, shares, keys=len(keys))))
        return [next(answers[number]) for number in numbers]

    def first_present(self, keys: Sequence[bytes]) -> bytes | None:
        """The first of the keys that exists. It is quickest if they are sorted."""
        shares = by_partition(keys, len(self.trees))
        found = set(for_each(Tree.first_present, self.trees, shares, keys=len(keys))) - {None}
        return next(key for key in keys if key in found) if found else None

    def scan(self, low: bytes = b"", high: bytes = AFTER_ALL_KEYS) -> Iterator[TreeEntry]:
        """Every entry with low <= key < high, in order."""
        numbers = partitions_for(low, high, len(self.trees))
        if len(numbers) == 1:
            return self.trees[numbers[0]].scan(low, high)
        scans = [chain.from_iterable(self._own_batches(n, low, high)) for n in numbers]
        return iter(heapq.merge(*scans, key=_key_of))

    def batches(self, low: bytes, high: bytes) -> Iterator[list[TreeEntry]]:
        """The entries with low <= key < high, in order, as lists."""
        numbers = partitions_for(low, high, len(self.trees))
        if len(numbers) == 1:
            return self.trees[numbers[0]].batches(low, high)
        entries = self.scan(low, high)
        return iter(lambda: list(islice(entries, _MERGED_BATCH)), [])

    def merge(self, changes: Iterable[ChangeFields], snapshot: int) -> "Forest":
        """The root and count that a change set gives. Nothing is written. See `Tree.merge`."""
        runs = zip(self.trees, self.runs(changes, snapshot), strict=True)
        return self.grown_into([tree.merge(run, snapshot) for tree, run in runs])

    def runs(
        self, changes: Iterable[ChangeFields], snapshot: int
    ) -> Iterator[Iterable[ChangeFields]]:
        """Cut a change set into a run for each tree. Finish each run before taking the next.

        The key says where a change goes, so no change set can put one in the wrong tree.
        """
        if len(self.trees) == 1:
            yield changes
            return
        groups = groupby(changes, lambda change: partition_of(change[0], len(self.trees)))
        group = next(groups, None)
        for number in range(len(self.trees)):
            if group and group[0] == number:
                yield group[1]
                group = next(groups, None)
            else:
                yield ()
        if group:
            raise broken_rule(snapshot, "is out of order at", next(group[1])[0])

    def grown_into(self, trees: Sequence[Tree]) -> "Forest":
        """The snapshot of the trees that merges have made of these."""
        added = sum(new.count - old.count for old, new in zip(self.trees, trees, strict=True))
        return Forest(trees, self.count + added)

    def changes(self, snapshot: int, starts: Sequence[int]) -> Iterator[Change]:
        """The parts that `snapshot` added, tree by tree. In each, its bytes begin at a start."""
        for number, (tree, start) in enumerate(zip(self.trees, starts, strict=True)):
            for change in tree.changes(snapshot, start):
                if partition_of(change.key, len(self.trees)) != number:
                    raise _in_wrong_tree(change.key)
                yield change

    def prove_members(self, low: bytes, high: bytes | None = None) -> bytes:
        """A proof of the entries in a range, or of the one key `low`. It shows no other key."""
        return self._prove(low, key_after(low) if high is None else high, with_neighbours=False)

    def prove_range(self, low: bytes, high: bytes | None = None) -> bytes:
        """The paper's proof of all that a range holds, or of whether the one key `low` exists.

        It shows the neighbour on each side too, since only they can prove that nothing is left out.
        """
        return self._prove(low, key_after(low) if high is None else high, with_neighbours=True)

    def _prove(self, low: bytes, high: bytes, with_neighbours: bool) -> bytes:
        subtrees = [encode_unopened(tree.root) for tree in self.trees]
        for number in partitions_for(low, high, len(self.trees)):
            tree = self.trees[number]
            bounds = tree.with_neighbours(low, high) if with_neighbours else (low, high)
            subtrees[number] = tree.prove(*bounds)
        return version_byte(formats.TREE_PROOF) + b"".join(subtrees)

    def _own_batches(self, number: int, low: bytes, high: bytes) -> Iterator[list[TreeEntry]]:
        """One tree's share of a scan across the trees.

        A walk over packages starts a scan after each large one, when most trees have not moved on.
        So their first batches are kept.
        """
        began_at, ends_at, kept = self._began.get(number, (b"", b"", []))
        if kept and began_at <= low <= kept[-1].key and high == ends_at:
            yield kept[bisect_left(kept, low, key=_key_of) :]
            low = key_after(kept[-1].key)
        for turn, batch in enumerate(self.trees[number].batches(low, high)):
            numbers = partitions_of([entry.key for entry in batch], len(self.trees))
            if stray := numbers.lstrip(bytes([number])):
                raise _in_wrong_tree(batch[-len(stray)].key)
            if not turn:
                self._began[number] = low, high, batch
            yield batch


def by_partition(keys: Sequence[bytes], partitions: int) -> Sequence[Sequence[bytes]]:
    """The keys of each tree, in the order given."""
    return _dealt(keys, partitions_of(keys, partitions), partitions)


def _dealt(items: Sequence[_ItemT], numbers: bytes, hands: int) -> Sequence[Sequence[_ItemT]]:
    if hands == 1:
        return [items]
    dealt: list[list[_ItemT]] = [[] for _ in range(hands)]
    for item, number in zip(items, numbers, strict=True):
        dealt[number].append(item)
    return dealt


def _in_wrong_tree(key: bytes) -> TamperedError:
    return damaged(f"the key {show_key(key)} is in the wrong tree")
