"""What is hashed, and how fields are taken from bytes that nobody vouches for."""

import struct
from hashlib import sha256
from typing import Any

from icat_plugin.base import formats
from icat_plugin.base.errors import TamperedError

HASH_SUITE = "sha256"
HASH_SIZE = 32
SALT_SIZE = 32

FIRST_PART = b"\x00"
LATER_PART = b"\x01"
NODE = b"\x02"
PRIORITY = b"\x03"
SALT = b"\x04"
RECORD = b"\x05"
AUTHENTICATOR = b"\x06"
PARTITION = b"\x07"

EMPTY_TREE = bytes(HASH_SIZE)


def node_hash(left: bytes, entry: bytes, right: bytes) -> bytes:
    """The hash of a subtree, from those of its two children and its top entry."""
    return sha256(NODE + left + entry + right).digest()


def salt_hash(salt: bytes) -> bytes:
    """The hash by which the first record commits to the salt without showing it."""
    return sha256(SALT + salt).digest()


def version_byte(kind: formats.Format, version: int | None = None) -> bytes:
    """The first byte of a binary format, for `Cursor.take_version`."""
    return bytes([kind.choose(version)])


def damaged(cause: str) -> TamperedError:
    """The error for stored bytes that do not lead to the hash they should."""
    return TamperedError(
        f"The catalog is damaged or was tampered with: {cause}.",
        "Keep its files as evidence, then run `icat recover`, or restore a backup and check it "
        "with `icat verify --deep --expect TOKEN`.",
    )


class Cursor:
    """Reads `data` from the front. `what` names it in errors, as in "The proof"."""

    def __init__(self, data: bytes, what: str) -> None:
        self._data = data
        self._what = what
        self._position = 0

    def take(self, size: int) -> bytes:
        """The next `size` bytes. Raises `TamperedError` if fewer are left."""
        field = self._data[self._position : self._position + size]
        if len(field) < size:
            raise self.invalid("it is cut short")
        self._position += size
        return field

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...]:
        """The next fields, as `layout` arranges them."""
        return layout.unpack(self.take(layout.size))

    def take_version(self, kind: formats.Format) -> int:
        """Take the version byte, which must be one that this release reads."""
        try:
            return kind.check(self.take(1)[0], self._what)
        except ValueError as error:
            raise self.invalid(str(error)) from None

    def finish(self) -> None:
        """Raise `TamperedError` unless every byte has been taken."""
        if self._position != len(self._data):
            raise self.invalid("bytes follow its end")

    def invalid(self, cause: str) -> TamperedError:
        """The error that says why these bytes cannot be relied on."""
        return TamperedError(f"{self._what} is not valid: {cause}.", "Do not rely on it.")
