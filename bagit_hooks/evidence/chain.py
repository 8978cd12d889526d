"""The catalog's history as evidence carries it. No I/O.

    chain = version, then for each snapshot from 0:  CLOSED record hash | OPENED length record

A skip list proof would be shorter, but it leads to one token. From all the hashes a checker can
work out whichever token its user happens to have kept.
"""

from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass

from icat_plugin.base import formats
from icat_plugin.treappad import Record, Token
from icat_plugin.treappad.format import skiplist
from icat_plugin.treappad.format.hashing import HASH_SIZE, Cursor, version_byte
from icat_plugin.treappad.format.records import claimed_number, record_hash

_CLOSED, _OPENED = b"\x00", b"\x01"


@dataclass(frozen=True)
class Chain:
    """The verified history of snapshots, up to one token.

    `noted` holds every record that has notes, oldest first.
    """

    authenticators: list[bytes]
    records: dict[int, Record]
    noted: list[Record]

    def holds(self, token: Token) -> bool:
        """Whether the token names a snapshot of this chain."""
        return self.authenticators[token.number : token.number + 1] == [token.authenticator]

    def is_void(self, number: int) -> bool:
        """Whether a later snapshot went back to a base before this one, and so dropped it."""
        return any(record.base < number < record.number for record in self.noted)


def encode_chain(
    records: Iterable[Record], opened: Container[int], version: int | None = None
) -> Iterator[bytes]:
    """Write the history. Records with notes are opened too, so that no loss can be passed over."""
    yield version_byte(formats.EVIDENCE_CHAIN, version)
    for record in records:
        if record.notes or record.number in opened:
            yield _OPENED + skiplist.NUMBER.pack(len(record.data)) + record.data
        else:
            yield _CLOSED + record.digest


def check_chain(data: bytes, token: Token) -> Chain:
    """Raise unless this is the whole history that `token` stands for."""
    cursor = Cursor(data, "The history in the evidence")
    cursor.take_version(formats.EVIDENCE_CHAIN)
    authenticators: list[bytes] = []
    opened: dict[int, bytes] = {}
    for number in range(token.number + 1):
        digest = _take_digest(cursor, number, opened)
        linked = [authenticators[link] for link in skiplist.links(number)]
        authenticators.append(skiplist.authenticator(number, digest, linked))
    cursor.finish()
    if authenticators[-1] != token.authenticator:
        raise cursor.invalid(f"it does not lead to the token {token}")
    # Only now, so that a forged record cannot pass for one of a later release.
    records = {number: Record.decode(data) for number, data in opened.items()}
    if len({record.partitions for record in records.values()}) > 1:
        raise cursor.invalid("its records differ in their number of trees")
    return Chain(authenticators, records, _noted(cursor, records, token.number))


def _take_digest(cursor: Cursor, number: int, opened: dict[int, bytes]) -> bytes:
    tag = cursor.take(1)
    if tag == _CLOSED:
        return cursor.take(HASH_SIZE)
    if tag != _OPENED:
        raise cursor.invalid(f"snapshot {number} is of no known kind")
    data = opened[number] = cursor.take(*cursor.unpack(skiplist.NUMBER))
    if claimed_number(data) != number:
        raise cursor.invalid(f"snapshot {number} calls itself {claimed_number(data)}")
    return record_hash(data)


def _noted(cursor: Cursor, records: dict[int, Record], newest: int) -> list[Record]:
    try:
        noted = [records[records[newest].latest_noted]]
        while noted[-1].number:
            noted.append(records[noted[-1].last_noted])
    except KeyError as error:
        raise cursor.invalid(f"the record of snapshot {error} is left out") from None
    return noted[::-1]
