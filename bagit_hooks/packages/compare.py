"""Compare a version's entries with the files that were found, in both directions.

Both sides come sorted by path, so one pass settles every file that is on both. The rest are
sorted twice more, in bounded memory: by name, to pair those that a system has spelled in another
Unicode form, and by content, to find renames.
"""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby, takewhile
from typing import NamedTuple

from bagit_hooks.packages import keys
from bagit_hooks.packages.records import (
    FIRST_ALGORITHM,
    SIZE,
    FileList,
    Version,
    decode_state,
    value_width,
)
from bagit_hooks.packages.verdict import MAX_LISTED, Difference, DifferenceKind
from bagit_hooks.reading.orders import ReadFacts, Reading
from bagit_hooks.reading.results import decode_path, encode_path
from bagit_hooks.reading.spill import SortedRecords
from icat_plugin.base.errors import TamperedError
from icat_plugin.treappad.format.entries import TreeEntry

_CONTENT_WIDTH = value_width([FIRST_ALGORITHM])
_RECORDED, _FOUND = b"r", b"f"


class ListedFiles:
    """The files that a version listed when it was recorded, as (path, value) in path order.

    Once they have been read, `is_sound` tells whether anything was planted among them.
    """

    def __init__(self, package_id: str, version: Version, entries: Iterable[TreeEntry]) -> None:
        self._start = len(keys.files_range(package_id, version.number)[0])
        self._id, self._version = package_id, version
        self._entries = entries
        self.is_sound = False

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        version, start = self._version, self._start
        snapshot, listed_width = version.snapshot, version.listed_width
        width = value_width(version.algorithms)
        listed = FileList()
        is_sound = True
        for entry in self._entries:
            if entry.parts[0].snapshot != snapshot:
                is_sound = False
                continue
            path, value = entry.key[start:], entry.value
            listed.add(path, value[:listed_width])
            if len(value) != width:
                is_sound = False
            yield path, value
        self.is_sound = is_sound and listed.digest == version.list_digest

    def require_sound(self) -> None:
        """Raise TamperedError if anything was planted. Call it once all files have been read."""
        if not self.is_sound:
            raise TamperedError(
                f"The catalog's list of the files of {self._id} was added to after it was made.",
                "Somebody else has written to the catalog. Keep its files, and run `icat audit`.",
            )


@dataclass
class Comparison:
    """How the files found differ from those recorded. See `Verdict` for the fields."""

    counts: Counter[str] = field(default_factory=Counter)
    differences: list[Difference] = field(default_factory=list)
    renamed: list[tuple[str, str]] = field(default_factory=list)
    unlisted: str = ""


class _Stray(NamedTuple):
    """A file that only one side has under that path."""

    side: bytes
    path: bytes
    value: bytes

    def sort_by(self, key: bytes) -> bytes:
        # In hex, since a digest or a planted path may hold the zero byte that ends a field.
        return b"%b\0%b%b\0%b" % (
            key.hex().encode(),
            self.side,
            self.path.hex().encode(),
            self.value,
        )


def _groups(
    strays: SortedRecords, limit: int | None = None
) -> Iterator[tuple[list[_Stray], list[_Stray]]]:
    """The recorded and the found strays that share each sort key, up to `limit` of each."""
    for _, group in groupby((r.split(b"\0", 2) for r in strays), key=lambda fields: fields[0]):
        sides: dict[bytes, list[_Stray]] = {_RECORDED: [], _FOUND: []}
        for _, name, value in group:
            side = name[:1]
            if len(sides[side]) != limit:
                sides[side].append(_Stray(side, bytes.fromhex(name[1:].decode()), value))
        yield sides[_RECORDED], sides[_FOUND]


def compare(
    version: Version,
    recorded: Iterable[tuple[bytes, bytes]],
    found: Reading,
    *,
    list_all: bool = False,
) -> Comparison:
    """Find how the files that were read differ from those recorded.

    Digests are compared as far as both sides have the same algorithms.
    """
    comparer = _Comparer(version, found.facts, list_all)
    rows = found.files()
    row = next(rows, None)
    pack_size, irregular = SIZE.pack, found.facts.irregular
    for path, value in recorded:
        while row is not None and row[0] < path:
            comparer.set_aside(_Stray(_FOUND, row[0], pack_size(row[1]) + row[2]))
            row = next(rows, None)
        if row is not None and row[0] == path:
            found_value = pack_size(row[1]) + row[2]
            if found_value != value:
                comparer.weigh(path, value, found_value)
            row = next(rows, None)
        elif irregular and decode_path(path) in irregular:
            comparer.note("changed", path, expected=value, note=irregular[decode_path(path)])
            comparer.unexplained.pop(decode_path(path))
        else:
            comparer.set_aside(_Stray(_RECORDED, path, value))
    while row is not None:
        comparer.set_aside(_Stray(_FOUND, row[0], pack_size(row[1]) + row[2]))
        row = next(rows, None)
    return comparer.finish()


def spelled_alike(path: bytes) -> bytes:
    """What a path has in common with its spellings on other systems."""
    return path if path.isascii() else encode_path(keys.normal_form(decode_path(path)))


class _Comparer:
    def __init__(self, version: Version, facts: ReadFacts, list_all: bool) -> None:
        self._list_all = list_all
        self._version = version
        self._facts = facts
        pairs = zip(version.algorithms, facts.algorithms, strict=False)
        self._width = value_width(one for one, _ in takewhile(lambda p: p[0] == p[1], pairs))
        self._by_name = SortedRecords()
        self._by_content = SortedRecords()
        self._unreadable = set(map(keys.normal_form, facts.unreadable))
        self._result = Comparison()
        self._unlisted = hashlib.sha256()
        self.unexplained = dict(facts.irregular)

    def set_aside(self, stray: _Stray) -> None:
        self._by_name.add(stray.sort_by(spelled_alike(stray.path)))

    def weigh(self, path: bytes, expected: bytes, found: bytes) -> None:
        if not self._agree(expected, found):
            self.note("changed", path, expected, found)

    def note(
        self,
        kind: DifferenceKind,
        path: bytes,
        expected: bytes | None = None,
        found: bytes | None = None,
        note: str = "",
    ) -> None:
        result = self._result
        result.counts[kind] += 1
        if self._list_all or result.counts[kind] <= MAX_LISTED:
            was = None if expected is None else decode_state(self._version.algorithms, expected)
            now = None if found is None else decode_state(self._facts.algorithms, found)
            result.differences.append(Difference(kind, decode_path(path), was, now, note))
        else:
            self._unlisted.update(ascii((kind, path, found and found[:_CONTENT_WIDTH])).encode())

    def finish(self) -> Comparison:
        for recorded, found in _groups(self._by_name):
            self._pair_spellings(recorded, found)
        self._find_renames()
        for path, sentence in self.unexplained.items():
            self.note("untracked", encode_path(path), note=sentence)
        for path, sentence in self._facts.unreadable.items():
            if path:
                self.note("unreadable", encode_path(path), note=sentence)
        self._by_name.close()
        self._by_content.close()
        self._result.differences.sort(key=lambda difference: (difference.kind, difference.path))
        self._result.renamed.sort()
        if self._result.counts.total() > len(self._result.differences):
            self._result.unlisted = self._unlisted.hexdigest()
        return self._result

    def _agree(self, expected: bytes, found: bytes) -> bool:
        width = max(_CONTENT_WIDTH, min(self._width, len(expected)))
        return expected[:width] == found[:width]

    def _pair_spellings(self, recorded: list[_Stray], found: list[_Stray]) -> None:
        """Pair files whose names differ only in Unicode form, and note the rest.

        Each file stands for at most one other, so two that differ only in form stay two.
        """
        for old in list(recorded):
            twin = next((new for new in found if self._agree(old.value, new.value)), None)
            if twin:
                recorded.remove(old)
                found.remove(twin)
        while recorded and found:
            old, new = recorded.pop(), found.pop()
            self.note("changed", new.path, old.value, new.value)
        for old in recorded:
            if not self._was_missed(old.path):
                self.note("missing", old.path, expected=old.value)
                self._by_content.add(old.sort_by(old.value[:_CONTENT_WIDTH]))
        for new in found:
            self.note("untracked", new.path, found=new.value)
            self._by_content.add(new.sort_by(new.value[:_CONTENT_WIDTH]))

    def _was_missed(self, path: bytes) -> bool:
        """Whether the read failed to reach the path, so that its absence proves nothing."""
        name = decode_path(spelled_alike(path))
        while name and name not in self._unreadable:
            name = name.rpartition("/")[0]
        return not self._facts.is_complete or name in self._unreadable

    def _find_renames(self) -> None:
        renamed = self._result.renamed
        for recorded, found in _groups(self._by_content, limit=MAX_LISTED):
            for old, new in zip(recorded, found, strict=False):
                # All empty files are alike, which says nothing about where one came from.
                is_empty = not any(old.value[: SIZE.size])
                if not is_empty and len(renamed) < MAX_LISTED:
                    renamed.append((decode_path(old.path), decode_path(new.path)))
