"""The bodies of requests and replies, as MessagePack. docs/protocol.md describes each."""

from typing import Annotated, ClassVar, Literal, TypeAlias, TypeVar

import msgspec
from msgspec import Meta, Struct

from icat_plugin.errors import TamperedError
from icat_plugin.peers.statements import Number, Receipt, SignedToken

MAX_BODY_BYTES = 4 << 20
# Senders fill a message to about this, which leaves room for the record or piece that crosses it.
BATCH_BYTES = 1 << 20
MAX_BATCH_ITEMS = 4096
MAX_PIECES = 256
PIECE_BYTES = 1 << 18
MAX_DIFFERENCES = 5
MAX_TEXT = 500

Text = Annotated[str, Meta(max_length=MAX_TEXT)]
RecordList = Annotated[list[bytes], Meta(max_length=MAX_BATCH_ITEMS)]
RefusalCode: TypeAlias = Literal[
    "stranger",
    "version",
    "malformed",
    "size",
    "clock",
    "replay",
    "rate",
    "role",
    "quota",
    "fork",
    "failed",
]


class Place(Struct, frozen=True, order=True, array_like=True):
    """Where a transfer goes on."""

    snapshot: Number
    offset: Number = 0


class Piece(Struct, frozen=True, array_like=True):
    """Part of one snapshot's compressed change set."""

    snapshot: Number
    offset: Number
    data: Annotated[bytes, Meta(max_length=PIECE_BYTES)]
    is_last: bool

    @property
    def next_place(self) -> Place:
        if self.is_last:
            return Place(self.snapshot + 1)
        return Place(self.snapshot, self.offset + len(self.data))


class Difference(Struct, frozen=True):
    """A key that had another value in a voided snapshot, with the proof of that value."""

    key: bytes
    snapshot: Number
    proof: bytes


class FailedReplay(Struct, frozen=True):
    snapshot: Number
    reason: Text


class CopyStanding(Struct, frozen=True):
    """What a preserver adds to its standing."""

    confirmation: Receipt | None
    wanted: Place
    failed: FailedReplay | None = None
    voided_snapshots: Number = 0
    differences: Annotated[list[Difference], Meta(max_length=MAX_DIFFERENCES)] = []


class Standing(Struct, frozen=True):
    """What a peer holds for the origin that asks."""

    token: SignedToken | None
    receipt: Receipt | None
    records: Number
    is_damaged: bool = False
    copy: CopyStanding | None = None


class Records(Struct, frozen=True):
    records: RecordList


class Changes(Struct, frozen=True):
    salt: Annotated[bytes, Meta(max_length=64)]
    pieces: Annotated[list[Piece], Meta(max_length=MAX_PIECES)]


class Refusal(Struct, frozen=True):
    code: RefusalCode
    reason: Text


class Request(Struct, frozen=True):
    action: ClassVar[str]


class Ask(Request, frozen=True):
    action = "ask"


class Witness(Request, frozen=True):
    action = "witness"
    token: SignedToken
    first: Number
    records: RecordList


class Preserve(Request, frozen=True):
    action = "preserve"
    changes: Changes


class FetchRecords(Request, frozen=True):
    action = "records"
    first: Number


class FetchChanges(Request, frozen=True):
    action = "changes"
    start: Place


REQUESTS = {kind.action: kind for kind in (Ask, Witness, Preserve, FetchRecords, FetchChanges)}

BodyT = TypeVar("BodyT", bound=Struct)


def encode_body(body: Struct) -> bytes:
    return msgspec.msgpack.encode(body)


def decode_body(data: bytes, kind: type[BodyT]) -> BodyT:
    try:
        return msgspec.msgpack.decode(data, type=kind)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise TamperedError(f"The message is malformed: {str(error)[:200]}.") from None
