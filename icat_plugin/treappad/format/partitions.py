"""Which tree a key belongs in, when a catalog has several.

A key's stem is what precedes its first zero byte. The stem alone picks the tree, and without the
salt, so a package lies in one tree and anyone can work out which.
"""

from collections.abc import Sequence
from hashlib import sha256

from icat_plugin.base.errors import UsageError
from icat_plugin.treappad.format.hashing import HASH_SIZE, PARTITION

MAX_PARTITIONS = 64


def check_partitions(partitions: int) -> int:
    """Return the number if a catalog may have so many trees, and otherwise raise `UsageError`."""
    if type(partitions) is not int or not 1 <= partitions <= MAX_PARTITIONS:
        raise UsageError(
            f"A catalog has from 1 to {MAX_PARTITIONS} partitions, not {partitions!r}."
        )
    return partitions


def format_version(partitions: int) -> int:
    """The version of the head and the records of a catalog with so many trees."""
    return 1 if partitions == 1 else 2


def partition_of(key: bytes, partitions: int) -> int:
    """The number of the key's tree, from 0."""
    if partitions == 1:
        return 0
    return int.from_bytes(sha256(PARTITION + _stem(key)).digest()[:4]) % partitions


def partitions_of(keys: Sequence[bytes], partitions: int) -> bytes:
    """The number of each key's tree, one to a byte."""
    return bytes([partition_of(key, partitions) for key in keys])


def partitions_for(low: bytes, high: bytes, partitions: int) -> Sequence[int]:
    """The trees that may hold keys from `low` up to `high`: one if they share a stem, else all."""
    return [partition_of(low, partitions)] if high <= _stem(low) + b"\x01" else range(partitions)


def split_root(root: bytes) -> list[bytes]:
    """The hash of each tree, from a snapshot's root, which is those hashes end to end."""
    return [root[start : start + HASH_SIZE] for start in range(0, len(root), HASH_SIZE)]


def _stem(key: bytes) -> bytes:
    return key.partition(b"\x00")[0]
