"""An entry is a key with a list of parts. Parts are appended and never overwritten."""

import struct
from hashlib import sha256
from typing import NamedTuple, TypeAlias

import msgspec

from icat_plugin.treappad.format.hashing import FIRST_PART, LATER_PART

MAX_KEY = 16 * 1024
MAX_VALUE = 0xFFFF
MAX_PARTS = 255

# Sorts after every key, so that a range with no upper bound needs no special case.
AFTER_ALL_KEYS = b"\xff" * (MAX_KEY + 1)

# Kind, snapshot, key length, value length. A later part has no key of its own.
PART_HEADER = struct.Struct(">cIHH")


class TreePart(msgspec.Struct, frozen=True, gc=False):
    """What one put or amendment added to an entry, and the snapshot that sealed it."""

    snapshot: int
    value: bytes


class TreeEntry(msgspec.Struct, frozen=True, gc=False):
    """A key and its parts, oldest first."""

    key: bytes
    parts: tuple[TreePart, ...]

    @property
    def value(self) -> bytes:
        """The values of all the parts, joined."""
        parts = self.parts
        return parts[0].value if len(parts) == 1 else b"".join(part.value for part in parts)


class Change(NamedTuple):
    """One new part: a put, or an amendment."""

    key: bytes
    value: bytes
    is_amend: bool = False


# Bulk callers pass plain tuples, which cost a tenth as much to make.
ChangeFields: TypeAlias = tuple[bytes, bytes, bool]


def encode_first_part(key: bytes, snapshot: int, value: bytes) -> bytes:
    """The bytes of a put, as they are stored and hashed."""
    return PART_HEADER.pack(FIRST_PART, snapshot, len(key), len(value)) + key + value


def encode_later_part(snapshot: int, value: bytes) -> bytes:
    """The bytes of an amendment, as they are stored and hashed."""
    return PART_HEADER.pack(LATER_PART, snapshot, 0, len(value)) + value


def amended_hash(entry_hash: bytes, later_part: bytes) -> bytes:
    """An entry's hash after one more encoded part, given its hash before."""
    return sha256(later_part + entry_hash).digest()


def hash_entry(entry: TreeEntry) -> bytes:
    """The hash that covers an entry's key and all its parts, in order."""
    first = entry.parts[0]
    digest = sha256(encode_first_part(entry.key, first.snapshot, first.value)).digest()
    for part in entry.parts[1:]:
        digest = amended_hash(digest, encode_later_part(part.snapshot, part.value))
    return digest


def prefix_end(prefix: bytes) -> bytes:
    """The least bound above every key that starts with `prefix`."""
    stem = prefix.rstrip(b"\xff")
    return stem[:-1] + bytes([stem[-1] + 1]) if stem else AFTER_ALL_KEYS


def key_after(key: bytes) -> bytes:
    """The least key greater than `key`."""
    return key + b"\x00"


def show_key(key: bytes) -> str:
    """The start of a key, quoted for a message."""
    return repr(key[:200].decode(errors="replace"))
