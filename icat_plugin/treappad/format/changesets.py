"""A change set as bytes: the version, each change, and an end mark that shows it is whole."""

import struct
from collections.abc import Iterable, Iterator

from icat_plugin.base import formats
from icat_plugin.base.errors import TamperedError
from icat_plugin.treappad.format.entries import MAX_KEY, Change, ChangeFields
from icat_plugin.treappad.format.hashing import Cursor, version_byte

_HEADER = struct.Struct(">BHH")  # kind, key length, value length
_PUT, _AMEND, _END = range(3)
END = _HEADER.pack(_END, 0, 0)
_BLOCK_SIZE = 1 << 18


def start(version: int | None = None) -> bytes:
    """What a change set begins with."""
    return version_byte(formats.CHANGE_SET, version)


def encode_run(changes: Iterable[ChangeFields]) -> bytes:
    """Some changes, without the start or the end of a set."""
    pack = _HEADER.pack
    return b"".join(
        [pack(kind, len(key), len(value)) + key + value for key, value, kind in changes]
    )


def encode_changes(changes: Iterable[ChangeFields], version: int | None = None) -> Iterator[bytes]:
    """A whole change set, in blocks of bounded size."""
    block = bytearray(start(version))
    for key, value, is_amend in changes:
        block += _HEADER.pack(is_amend, len(key), len(value)) + key + value
        if len(block) >= _BLOCK_SIZE:
            yield bytes(block)
            block.clear()
    yield bytes(block + END)


def decode_changes(blocks: Iterable[bytes]) -> Iterator[Change]:
    """The changes in blocks cut anywhere. Only their replay shows that they are the right ones."""
    rest, has_started, has_ended = b"", False, False
    for block in blocks:
        data, position = rest + block, 0
        if data and not has_started:
            Cursor(data, "The change set").take_version(formats.CHANGE_SET)
            position, has_started = 1, True
        while not has_ended and position + _HEADER.size <= len(data):
            kind, key_size, value_size = _HEADER.unpack_from(data, position)
            value_at = position + _HEADER.size + key_size
            if kind == _END and not key_size and not value_size:
                has_ended = True
            elif kind > _AMEND or not 0 < key_size <= MAX_KEY:
                raise _invalid("a change is of no known kind, or its key is empty or too long")
            elif value_at + value_size > len(data):
                break
            else:
                key = data[position + _HEADER.size : value_at]
                yield Change(key, data[value_at : value_at + value_size], kind == _AMEND)
            position = value_at + value_size
        rest = data[position:]
        if has_ended and rest:
            raise _invalid("bytes follow its end")
    if not has_ended:
        raise _invalid("it is cut short")


def _invalid(cause: str) -> TamperedError:
    return TamperedError(f"The change set is not valid: {cause}.", "It was not applied.")
