"""A catalog's files as docs/format.md defines them. It shares no code with ICAT."""

import re
import struct
import zlib
from hashlib import sha256
from itertools import cycle

from tests.torture.forger.fields import Reader

SEGMENT = 1 << 30
_WIDTHS = (0, 1, 3, 4, 5)
_WIDEST = 124
_SLOT = struct.Struct(">BQQQ32sI")
# In the head: the journal's bytes, changes and CRC-32.
_JOURNAL, _JOURNAL_AT = struct.Struct(">QQI"), 78


def trees_of(files):
    """How the names of each tree's files begin. A forged record may name any number of trees."""
    count = files["records"][13] if files["records"][0] == 2 else 1
    return [f"tree-{number:02d}-" for number in range(count)] if count > 1 else ["tree-"]


def journal_name(files):
    return f"pending-{int.from_bytes(files['head'][42:46]) + 1}"


class Layout:
    """A catalog written anew with every distance at its widest, so that any value fits in place.

    `items` has the bytes of each part and node, by tree and then by address.
    """

    def __init__(self, files):
        self.trees, self.items, self.fields = trees_of(files), {}, []
        slots, written = list(_SLOT.iter_unpack(files["roots"])), {}
        for number, tree in enumerate(self.trees):
            self._name, self._items = f"{tree}0001", self.items.setdefault(tree, {})
            self._old, self._moved, self._tree = files.get(self._name), {0: 0}, b""
            for place in range(number, len(slots), len(self.trees)):
                (has_tree, root, *_), start = slots[place], self._end
                slots[place] = _SLOT.pack(has_tree, self._node(root), start, self._end, b"", 0)
            written[self._name] = self._tree
        self.files = mended(files | written | {"roots": b"".join(slots)})
        for name, take in _READERS.items():
            name = name or journal_name(files)
            reader = Reader(name, self.files[name])
            while reader.has_more:
                take(reader)
            self.fields += reader.fields

    @property
    def _end(self):
        return SEGMENT + len(self._tree)

    def _add(self, old_address, data):
        address = self._moved[old_address] = self._end
        self._items[address] = data
        self._tree += data
        reader = Reader(self._name, self._tree)
        reader.at, reader.fields = address - SEGMENT, self.fields
        return reader

    def _node(self, address):
        if address not in self._moved:
            raw, at, targets = self._old[address - SEGMENT :], 1, []
            shape = raw[0] % 128
            for code in (shape // 25, shape // 5 % 5, shape % 5):
                distance = int.from_bytes(raw[at : at + _WIDTHS[code]], "little")
                targets.append(distance and address - distance)
                at += _WIDTHS[code]
            left, right = self._node(targets[1]), self._node(targets[2])
            entry, base = self._part(targets[0]), self._end
            distances = [(to and base - to).to_bytes(5, "little") for to in (entry, left, right)]
            digest = raw[at : at + 32] if raw[0] >= 128 else b""
            data = bytes([raw[0] - shape + _WIDEST]) + b"".join(distances) + digest
            reader = self._add(address, data)
            reader.number("a node's shape", 1)
            for name in ("entry", "left", "right"):
                reader.take(f"a node's {name} distance", 5, "distance", base)
            reader.take("a node's hash", len(digest), "hash")
        return self._moved[address]

    def _part(self, address):
        if address not in self._moved:
            raw = self._old[address - SEGMENT :]
            kind, _, key_size, value_size = struct.unpack_from(">BIHH", raw)
            end = 9 + key_size + value_size
            before = self._part(int.from_bytes(raw[end : end + 8])).to_bytes(8) if kind else b""
            reader = self._add(address, raw[:end] + before)
            for name, size in (("kind", 1), ("snapshot", 4), ("key size", 2), ("value size", 2)):
                reader.number(f"a part's {name}", size)
            reader.take("a part's key", key_size)
            reader.take("a part's value", value_size)
            reader.take("the address of the part before", len(before), "address")
        return self._moved[address]


def _head(reader):
    reader.take("the magic", 8)
    reader.number("the version", 1)
    reader.number("the skip factor", 1)
    reader.take("the salt", 32)
    reader.number("the newest snapshot", 4)
    reader.take("an authenticator", 32, "hash")
    reader.number("the journal's size", 8)
    reader.number("the journal's count", 8)
    reader.at += 4 + 32


def _index_slot(reader):
    reader.number("a record's offset", 8)
    reader.number("a record's length", 4)
    reader.take("an authenticator", 32, "hash")


def _roots_slot(reader):
    reader.number("whether there is a tree", 1)
    for name in ("root", "start", "end"):
        reader.number(f"a snapshot's {name}", 8, "address")
    reader.at += 32 + 4


# None stands for the journal, whose name varies.
_READERS = {
    "head": _head,
    "index": _index_slot,
    "roots": _roots_slot,
    "records": Reader.record,
    None: Reader.change,
}


def mended(files):
    """With every checksum made to match."""
    roots = b""
    for (*fields, _, _), tree in zip(_SLOT.iter_unpack(files["roots"]), cycle(trees_of(files))):
        checksum = sha256(_between(files, tree, *fields[2:])).digest()
        slot = _SLOT.pack(*fields, checksum, 0)[:-4]
        roots += slot + zlib.crc32(slot).to_bytes(4)
    size, count, _ = _JOURNAL.unpack_from(files["head"], _JOURNAL_AT)
    checksum = zlib.crc32(files.get(journal_name(files), b"")[:size])
    head = files["head"][:_JOURNAL_AT] + _JOURNAL.pack(size, count, checksum)
    return files | {"roots": roots, "head": head + sha256(head).digest()}


def with_journal(files, changes):
    """With other changes waiting for the seal, each as (kind, key, value)."""
    data = b"".join(struct.pack(">BHH", k, len(key), len(v)) + key + v for k, key, v in changes)
    head = files["head"][:_JOURNAL_AT] + _JOURNAL.pack(len(data), len(changes), 0)
    return files | {"head": head, journal_name(files): data}


def waiting(files):
    """The changes that the head commits, or None if it and the journal disagree."""
    size, count, _ = _JOURNAL.unpack_from(files["head"], _JOURNAL_AT)
    reader, changes = Reader("", files.get(journal_name(files), b"")[:size]), []
    while reader.has_more:
        changes.append(reader.change())
    return changes if reader.at == len(reader.data) == size and len(changes) == count else None


def planted(files, tree, address, data):
    """With `data` at an address, in a new segment if need be."""
    name, at = f"{tree}{address // SEGMENT:04d}", address % SEGMENT
    old = files.get(name, b"").ljust(at, b"\0")
    return files | {name: old[:at] + data + old[at + len(data) :]}


def _between(files, tree, start, end):
    numbers = {name: re.fullmatch(rf"{tree}(-?\d+)", name) for name in files}
    segments = sorted(
        (int(number[1]) * SEGMENT, name) for name, number in numbers.items() if number
    )
    return b"".join(files[name][max(0, start - at) : max(0, end - at)] for at, name in segments)
