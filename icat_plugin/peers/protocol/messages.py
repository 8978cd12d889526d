"""Requests and replies: a signed envelope, and a body in MessagePack. No I/O."""

import hashlib
from typing import Annotated, ClassVar, Literal, NamedTuple, TypeAlias, TypeVar

import msgspec
from msgspec import Meta, Struct

from icat_plugin.base import formats, stored
from icat_plugin.base.errors import TamperedError
from icat_plugin.peers.identity.keys import Fields, Signer, check_signature
from icat_plugin.peers.identity.site import Bytes32, Card
from icat_plugin.peers.protocol.statements import Name, Number, Receipt, Signature, SignedToken

MAX_HEAD_BYTES = 2048
NONCE_BYTES = 16
REPLY = "reply"
REFUSAL = "refusal"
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
BodyT = TypeVar("BodyT", bound=Struct)


class Message(NamedTuple):
    """A request or a reply as it travels: the encoded envelope, and the body."""

    head: bytes
    body: bytes


class Envelope(stored.Versioned, frozen=True):
    """The signed head of a message: who sends it to whom, when, and the digest of its body."""

    FORMAT = formats.PEER_MESSAGE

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
        """What the signature covers, in order."""
        route = (self.sender, self.recipient, self.action)
        content = (self.nonce, self.milliseconds, self.length, self.sha256)
        return ("icat message", self.version, *route, *content)

    def check_signed(self, sender: Card, recipient: str) -> None:
        """Raise TamperedError unless `sender` signed this envelope for `recipient`."""
        if (self.sender, self.recipient) != (sender.name, recipient):
            raise TamperedError(f"The message is from {self.sender} to {self.recipient}.")
        check_signature(sender.public_key, self.signature, self.signed_fields, "the message")

    def check_body(self, body: bytes) -> None:
        """Raise TamperedError unless the body has the length and digest that were signed."""
        if len(body) != self.length or hashlib.sha256(body).digest() != self.sha256:
            raise TamperedError("The message's body is not the one that was signed.")


class Position(Struct, frozen=True, order=True, array_like=True):
    """An offset in one snapshot's compressed change set, from which a transfer goes on."""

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
        """Where the piece after this one begins."""
        if self.is_last:
            return Position(self.snapshot + 1)
        return Position(self.snapshot, self.offset + len(self.data))


class ChangedEntry(Struct, frozen=True):
    """A key that had another value in a voided snapshot, with the proof of that value."""

    key: bytes
    snapshot: Number
    proof: bytes


class FailedReplay(Struct, frozen=True):
    """A snapshot that a preserver refused because its replay failed, and why."""

    snapshot: Number
    reason: Text


class PreserverReply(Struct, frozen=True):
    """What a preserver adds to its `PeerReply`: how far its copy of the catalog has got."""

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
    """The reply to `FetchRecords`: encoded records, in order."""

    records: RecordList


class Changes(Struct, frozen=True):
    """Pieces of change sets, with the salt that is needed to replay them."""

    salt: Annotated[bytes, Meta(max_length=64)]
    pieces: Annotated[list[Piece], Meta(max_length=MAX_PIECES)]


class Refusal(Struct, frozen=True):
    """The body that a peer sends in place of a reply when it will not serve a request."""

    code: RefusalCode
    reason: Text


class RefusedError(Exception):
    """Raised while serving a request, to answer it with a `Refusal`."""

    def __init__(self, code: RefusalCode, reason: str) -> None:
        super().__init__(code, reason)
        self.refusal = Refusal(code, reason[:MAX_TEXT])


class Request(Struct, frozen=True):
    """The body of a request. Each kind has an `action`, which ends its URL."""

    action: ClassVar[str]


class Ask(Request, frozen=True):
    """Asks what the peer holds for this origin, and changes nothing."""

    action = "ask"


class Witness(Request, frozen=True):
    """Asks a verifier to hold `token`, and brings the records from `first` up to it."""

    action = "witness"
    token: SignedToken
    first: Number
    records: RecordList


class Preserve(Request, frozen=True):
    """Brings a preserver pieces of the change sets that it lacks."""

    action = "preserve"
    changes: Changes


class FetchRecords(Request, frozen=True):
    """Asks for the records from number `first` on, for a recovery."""

    action = "records"
    first: Number


class FetchChanges(Request, frozen=True):
    """Asks a preserver for change sets from `start` on, for a recovery."""

    action = "changes"
    start: Position


REQUESTS = {kind.action: kind for kind in (Ask, Witness, Preserve, FetchRecords, FetchChanges)}


def enclose(
    signer: Signer, recipient: str, action: str, body: bytes, *, nonce: bytes, time: float
) -> Message:
    """Make a message by signing an envelope for the body."""
    digest = hashlib.sha256(body).digest()
    milliseconds = max(round(time * 1000), 0)
    unsigned = Envelope(signer.card.name, recipient, action, nonce, milliseconds, len(body), digest)
    signed = msgspec.structs.replace(unsigned, signature=signer.sign(unsigned.signed_fields))
    return Message(msgspec.json.encode(signed), body)


def parse_envelope(head: bytes) -> Envelope:
    """Read an envelope as it was sent. Nothing in it is checked yet."""
    try:
        if len(head) > MAX_HEAD_BYTES:
            raise ValueError("too long")
        return stored.parse(head, Envelope, "The message")
    except ValueError:
        raise TamperedError("The message has no valid envelope.") from None


def encode_body(body: Struct) -> bytes:
    """The body of a request or a reply, in MessagePack."""
    return msgspec.msgpack.encode(body)


def decode_body(data: bytes, kind: type[BodyT]) -> BodyT:
    """Read a body of that kind. Raises TamperedError if it is malformed."""
    try:
        return msgspec.msgpack.decode(data, type=kind)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise TamperedError(f"The message is malformed: {str(error)[:200]}.") from None
