"""The buckets that this site relies on. Like the roster, the list lies beside the settings file."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from icat_plugin.base import formats, stored
from icat_plugin.base.errors import NotFoundError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.peers.identity.roster import Role
from icat_plugin.peers.identity.site import Card
from icat_plugin.treappad import Token


class Location(Struct, frozen=True, forbid_unknown_fields=True):
    """Where a bucket is, and how to reach it. With no endpoint it is at Amazon."""

    address: str
    endpoint: str = ""
    profile: str = ""
    ca_file: str = ""


class Bucket(Struct, frozen=True, forbid_unknown_fields=True):
    """An enrolled bucket.

    Only tokens that `card` signed count, and only those in the folder `series`. `pin` is a token
    that it holds, and that passed a deep verify. `lock_seconds` is how long it locks a new object.
    """

    location: Location
    role: Role
    card: Card
    series: Annotated[str, Meta(pattern=r"^[0-9a-f]{16}$")]
    pin: Annotated[str, Meta(pattern=r"^[0-9]{1,10}:[0-9a-f]{64}$")]
    lock_seconds: Annotated[int, Meta(gt=0)]

    @property
    def address(self) -> str:
        """The bucket and the prefix, as `s3://bucket/prefix`. No two in the list share one."""
        return self.location.address

    @property
    def pinned(self) -> Token:
        """The pin, as a token."""
        return Token.parse(self.pin)


class _BucketList(stored.Versioned, frozen=True, forbid_unknown_fields=True):
    FORMAT = formats.BUCKETS

    buckets: tuple[Bucket, ...] = ()


def buckets_file(home: Home) -> Path:
    """Where the list lies."""
    return home.settings_file.with_suffix(".buckets.json")


def load_buckets(home: Home) -> tuple[Bucket, ...]:
    """Read the list. A missing file is an empty list, and a malformed one a UsageError."""
    path = buckets_file(home)
    try:
        return (stored.load_pretty(home.files, path, _BucketList) or _BucketList()).buckets
    except ValueError as error:
        raise UsageError(
            f"The list of buckets, {path}, is malformed: {error}.",
            "Restore it from a backup, or delete it and run `icat bucket add` for each.",
        ) from None


def find_bucket(home: Home, address: str) -> Bucket:
    """The enrolled bucket with that address. Raises NotFoundError if there is none."""
    for bucket in load_buckets(home):
        if bucket.address == address.rstrip("/"):
            return bucket
    raise NotFoundError(f"No bucket {address} is enrolled.", "See `icat bucket list`.")


def change_buckets(home: Home, change: Callable[[tuple[Bucket, ...]], list[Bucket]]) -> None:
    """Apply `change` to the stored list, under a lock."""
    home.files.ensure_folder(home.path)
    with home.files.lock(home.site_lock):
        changed = _BucketList(tuple(change(load_buckets(home))))
        home.files.replace_bytes(buckets_file(home), stored.pretty(changed))
