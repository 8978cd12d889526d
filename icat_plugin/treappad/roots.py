"""Where each snapshot's tree lies in this copy. These are hints, and no part of any token."""

import struct
import zlib
from contextlib import closing
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from icat_plugin.files import Files
from icat_plugin.treappad.hashing import damaged
from icat_plugin.treappad.segments import (
    END_OF_ADDRESSES,
    FIRST_ADDRESS,
    open_stored,
    open_to_append,
)

_FIELDS = struct.Struct(">?QQQ32s")
_CRC = struct.Struct(">I")
_SLOT_SIZE = _FIELDS.size + _CRC.size
_NAME = "roots"


class Placement(NamedTuple):
    """A snapshot's root, the addresses between which it added bytes, and their SHA-256."""

    has_tree: bool
    root: int
    start: int
    end: int
    checksum: bytes

    @classmethod
    def without_bytes(cls, has_tree: bool, end: int = FIRST_ADDRESS) -> "Placement":
        return cls(has_tree, 0, end, end, sha256().digest())


def read_placement(files: Files, folder: Path, number: int) -> Placement:
    with closing(open_stored(files, folder / _NAME)) as file:
        raw = file.read(_SLOT_SIZE, number * _SLOT_SIZE)
    fields = raw[: _FIELDS.size]
    # The writer cuts the tree back to `end`, so rot here must not pass.
    if raw[_FIELDS.size :] != _CRC.pack(zlib.crc32(fields)):
        raise damaged(f"the place of snapshot {number} does not match its checksum")
    placement = Placement(*_FIELDS.unpack(fields))
    _, root, start, end, _ = placement
    if not (FIRST_ADDRESS <= start <= end < END_OF_ADDRESSES and root < end):
        raise damaged(f"the place of snapshot {number} is impossible")
    return placement


def append_placement(files: Files, folder: Path, number: int, placement: Placement) -> None:
    fields = _FIELDS.pack(*placement)
    with closing(open_to_append(files, folder / _NAME, number * _SLOT_SIZE)) as file:
        file.write(fields + _CRC.pack(zlib.crc32(fields)), number * _SLOT_SIZE)
        file.sync()
