"""What is hashed. Each kind of thing has a first byte of its own; docs/format.md has the rest."""

from hashlib import sha256

from icat_plugin.errors import TamperedError

FORMAT_VERSION = 1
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

EMPTY_TREE = bytes(HASH_SIZE)


def node_hash(left: bytes, entry: bytes, right: bytes) -> bytes:
    return sha256(NODE + left + entry + right).digest()


def salt_hash(salt: bytes) -> bytes:
    return sha256(SALT + salt).digest()


def damaged(cause: str) -> TamperedError:
    """The error for stored bytes that do not lead to the hash they should."""
    return TamperedError(
        f"The catalog is damaged or was tampered with: {cause}.",
        "Keep its files as evidence, then run `icat recover`, or restore a backup and check it "
        "with `icat verify --deep --expect TOKEN`.",
    )
