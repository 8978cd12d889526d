"""What lies in a bucket, under its prefix. No I/O.

    t/<series>/<snapshot>-<authenticator>-<signature>    a token; the object is empty
    s/<snapshot>-<authenticator>                         a snapshot, in a preserver only
    probe/<random>                                       left by the test of the lock

The snapshot has ten digits, with a slash before the last two, since some servers read a whole
folder to list any part of it. The rest is hex. All of a token is in its name, so a listing shows it
whatever has since been written over it.

A snapshot's object is a version byte, the salt, the record's length in four bytes, the record, the
authenticators that it links to, and the change set in zlib. A lost snapshot has no change set.
The links prove the record against the name, and give the name of the snapshot before.
"""

import re
import struct
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from icat_plugin.base import formats
from icat_plugin.base.errors import TamperedError
from icat_plugin.peers.identity.site import Card
from icat_plugin.peers.protocol.statements import SignedToken
from icat_plugin.treappad import History, Token
from icat_plugin.treappad.format import skiplist
from icat_plugin.treappad.format.hashing import SALT_SIZE
from icat_plugin.treappad.format.records import MAX_RECORD, record_hash

ALL_SERIES = "t/"
_TOKEN = re.compile(r"t/[0-9a-f]{16}/([0-9]{8}/[0-9]{2})-([0-9a-f]{64})-([0-9a-f]{128})")
_OTHER = re.compile(
    r"s/[0-9]{8}/[0-9]{2}-[0-9a-f]{64}|t/[0-9a-f]{16}/[0-9]{8}/?|probe/[0-9a-f]{32}"
)
_START = struct.Struct(f">B{SALT_SIZE}sI")
_LINK_SIZE = 32


class SnapshotStart(NamedTuple):
    """What comes before the change set. Nothing has yet checked the salt."""

    salt: bytes
    record: bytes
    previous: Token | None


def series_folder(series: str) -> str:
    """Where the tokens of one series lie."""
    return f"{ALL_SERIES}{series}/"


def before_tokens_of(series: str, snapshot: int) -> str:
    """A name that sorts just before every token for that snapshot."""
    return f"{series_folder(series)}{_numbered(snapshot)}"


def token_name(series: str, signed: SignedToken) -> str:
    """The name that holds a signed token."""
    start = before_tokens_of(series, signed.snapshot)
    return f"{start}-{signed.authenticator.hex()}-{signed.signature.hex()}"


def parse_token_name(name: str, card: Card) -> SignedToken | None:
    """The token that a name claims that this site signed, unchecked. None if it is no token."""
    if not (match := _TOKEN.fullmatch(name)):
        return None
    authenticator, signature = bytes.fromhex(match[2]), bytes.fromhex(match[3])
    number = int(match[1].replace("/", ""))
    return SignedToken(card.name, number, authenticator, card.public_key, signature)


def is_well_formed(name: str) -> bool:
    """Whether ICAT could have made an object or a folder of tokens with that name."""
    return bool(_TOKEN.fullmatch(name) or _OTHER.fullmatch(name))


def snapshot_name(token: Token) -> str:
    """The name of the object that holds a snapshot."""
    return f"s/{_numbered(token.number)}-{token.authenticator.hex()}"


def encode_start(history: History, salt: bytes, number: int) -> bytes:
    """All of a snapshot's object but the change set."""
    record = history.record(number).encode()
    links = b"".join(history.token(link).authenticator for link in skiplist.links(number))
    return _START.pack(formats.BUCKET_SNAPSHOT.choose(), salt, len(record)) + record + links


def split_object(token: Token, chunks: Iterator[bytes]) -> tuple[SnapshotStart, Iterator[bytes]]:
    """An object's start, and the rest. Raises TamperedError unless its record is that token's."""
    buffer = bytearray()

    def take(size: int) -> bytes:
        while len(buffer) < size:
            if (chunk := next(chunks, None)) is None:
                raise TamperedError("The object is cut short.")
            buffer.extend(chunk)
        taken = bytes(buffer[:size])
        del buffer[:size]
        return taken

    version, salt, size = _START.unpack(take(_START.size))
    # Anyone can write a version number, so a later layout will have to lie under other names.
    if version not in formats.BUCKET_SNAPSHOT.readable or size > MAX_RECORD:
        raise TamperedError("The object is not a snapshot.")
    record = take(size)
    links = {number: take(_LINK_SIZE) for number in skiplist.links(token.number)}
    found = skiplist.authenticator(token.number, record_hash(record), list(links.values()))
    if found != token.authenticator:
        raise TamperedError("The object holds another snapshot than its name says.")
    previous = Token(token.number - 1, links[token.number - 1]) if token.number else None
    return SnapshotStart(salt, record, previous), chain([bytes(buffer)], chunks)


def _numbered(snapshot: int) -> str:
    return f"{snapshot // 100:08}/{snapshot % 100:02}"
