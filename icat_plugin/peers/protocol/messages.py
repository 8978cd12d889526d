"""Requests and replies: a signed envelope, and a body in MessagePack. No I/O."""

import hashlib
from typing import Annotated, ClassVar, Literal, NamedTuple, TypeAlias, TypeVar

import msgspec
from msgspec import Meta, Struct

from icat_plugin.base import stored
from icat_plugin.base.errors import TamperedError
from icat_plugin.peers.identity.keys import Fields, Signer, check_signature
from icat_plugin.peers.identity.site import Bytes32, Card
from icat_plugin.peers.protocol.statements import Name, Number, Receipt, Signature, SignedToken

MAX_HEAD_BYTES = 2048
NONCE_BYTES = 16
REPLY = "reply"
REFUSAL = "refusal"


class Message(NamedTuple):
    head: bytes
    body: bytes


class Envelope(stored.Versioned, frozen=True):
    sender: Name
    recipient: Name
    action: Annotated[str, Meta(max_length=32)]
    nonce: Annotated[bytes, Meta(min_length=NONCE_BYTES, max_length=NONCE_BYTES)]
    milliseconds: Number
    length: Number
    sha256: Bytes32
    signature: Signature = b""

    @property
    def signed_fields(self) -> Fields:
        route = (self.sender, self.recipient, self.action)
        content = (self.nonce, self.milliseconds, self.length, self.sha256)
        return ("icat message", self.version, *route, *content)

    def check_signed(self, sender: Card, recipient: str) -> None:
        if (self.sender, self.recipient) != (sender.name, recipient):
            raise TamperedError(f"The message is from {self.sender} to {self.recipient}.")
        check_signature(sender.public_key, self.signature, self.signed_fields, "the message")

    def check_body(self, body: bytes) -> None:
        if len(body) != self.length or hashlib.sha256(body).digest() != self.sha256:
            raise TamperedError("The message's body is not the one that was signed.")


def enclose(
    signer: Signer, recipient: str, action: str, body: bytes, *, nonce: bytes, time: float
) -> Message:
    digest = hashlib.sha256(body).digest()
    milliseconds = max(round(time * 1000), 0)
    unsigned = Envelope(signer.card.name, recipient, action, nonce, milliseconds, len(body), digest)
    signed = msgspec.structs.replace(unsigned, signature=signer.sign(unsigned.signed_fields))
    return Message(msgspec.json.encode(signed), body)


def parse_envelope(head: bytes) -> Envelope:
    """The envelope as sent; nothing in it is checked yet."""
    try:
        if len(head) > MAX_HEAD_BYTES:
            raise ValueError("too long")
        return stored.parse(head, Envelope, "The message")
    except ValueError:
        raise TamperedError("The message has no valid envelope.") from None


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


class Position(Struct, frozen=True, order=True, array_like=True):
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
    def next_position(self) -> Position:
        if self.is_last:
            return Position(self.snapshot + 1)
        return Position(self.snapshot, self.offset + len(self.data))


class ChangedEntry(Struct, frozen=True):
    """A key that had another value in a voided snapshot, with the proof of that value."""

    key: bytes
    snapshot: Number
    proof: bytes


class FailedReplay(Struct, frozen=True):
    snapshot: Number
    reason: Text


class PreserverReply(Struct, frozen=True):
    """What a preserver adds to its standing."""

    confirmation: Receipt | None
    wanted: Position
    failed: FailedReplay | None = None
    voided_snapshots: Number = 0
    differences: Annotated[list[ChangedEntry], Meta(max_length=MAX_DIFFERENCES)] = []


class PeerReply(Struct, frozen=True):
    """What a peer holds for the origin that asks."""

    token: SignedToken | None
    receipt: Receipt | None
    records: Number
    is_damaged: bool = False
    copy: PreserverReply | None = None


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
    start: Position


REQUESTS = {kind.action: kind for kind in (Ask, Witness, Preserve, FetchRecords, FetchChanges)}

BodyT = TypeVar("BodyT", bound=Struct)


def encode_body(body: Struct) -> bytes:
    return msgspec.msgpack.encode(body)


def decode_body(data: bytes, kind: type[BodyT]) -> BodyT:
    try:
        return msgspec.msgpack.decode(data, type=kind)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise TamperedError(f"The message is malformed: {str(error)[:200]}.") from None


class RefusedError(Exception):
    def __init__(self, code: RefusalCode, reason: str) -> None:
        super().__init__(code, reason)
        self.refusal = Refusal(code, reason[:MAX_TEXT])
