"""The arithmetic and the proofs of the authenticated append-only skip list. No I/O.

After Maniatis and Baker. Element n links to n - 1, n - 2, n - 4, … for each power of two that
divides n, so any earlier element is a logarithmic number of hops away.
"""

import struct
from collections.abc import Iterator, Sequence
from hashlib import sha256

from icat_plugin.base import formats
from icat_plugin.treappad.format.hashing import AUTHENTICATOR, HASH_SIZE, Cursor
from icat_plugin.treappad.format.records import Record, Token, claimed_number, record_hash

NUMBER = struct.Struct(">I")


def links(number: int) -> list[int]:
    """The elements that `number` links to, nearest first."""
    return [number - (1 << level) for level in range((number & -number).bit_length())]


def authenticator(number: int, digest: bytes, linked: Sequence[bytes]) -> bytes:
    """The hash of an element, which covers its record and the elements that it links to."""
    return sha256(AUTHENTICATOR + NUMBER.pack(number) + digest + b"".join(linked)).digest()


def hops(start: int, target: int) -> Iterator[int]:
    """The elements to pass from `start` down to `target`, without `target`: longest links first."""
    while start > target:
        yield start
        start -= min(start & -start, 1 << (start - target).bit_length() - 1)


def record_hops(newest: int, number: int) -> list[int]:
    """The elements that a proof of record `number` shows, from `newest` down."""
    return [*hops(newest, number), number]


def extension_hops(newest: int, older: int) -> list[int]:
    """The elements that a proof of extension shows, from `newest` down.

    Going on to 0 covers every link that passes over `older`, so none can lead elsewhere.
    """
    return [*hops(newest, older), *hops(older, 0)]


def check_record(proof: bytes, token: Token) -> Record:
    """Check the paper's proof that a record is in the list of `token`, and return the record."""
    cursor = Cursor(proof, "The proof of a snapshot")
    cursor.take_version(formats.LIST_PROOF)
    data = cursor.take(*cursor.unpack(NUMBER))
    number = claimed_number(data)
    if number > token.number:
        raise cursor.invalid(f"snapshot {number} is later than the token")
    known = {token.number: token.authenticator}
    if _check_hops(cursor, record_hops(token.number, number), known) != record_hash(data):
        raise cursor.invalid("it is of another record")
    return Record.decode(data)


def check_extension(proof: bytes, older: Token, newer: Token) -> None:
    """Raise unless the list of `newer` begins with the list of `older`."""
    cursor = Cursor(proof, "The proof that one token extends another")
    cursor.take_version(formats.LIST_PROOF)
    known = {newer.number: newer.authenticator}
    is_same = known.setdefault(older.number, older.authenticator) == older.authenticator
    if older.number > newer.number or not is_same:
        raise cursor.invalid(f"{newer} cannot extend {older}")
    _check_hops(cursor, extension_hops(newer.number, older.number), known)


def _check_hops(cursor: Cursor, numbers: list[int], known: dict[int, bytes]) -> bytes:
    """Check each hop against the authenticators known so far. Returns the last record's hash."""
    digest = b""
    for number in numbers:
        digest = cursor.take(HASH_SIZE)
        linked = {link: cursor.take(HASH_SIZE) for link in links(number)}
        if authenticator(number, digest, list(linked.values())) != known[number]:
            raise cursor.invalid(f"snapshot {number} does not match its authenticator")
        if any(known.setdefault(link, value) != value for link, value in linked.items()):
            raise cursor.invalid(f"snapshot {number} links to another history")
    cursor.finish()
    return digest
