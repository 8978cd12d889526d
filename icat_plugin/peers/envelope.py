"""The signed head of every request and reply. It fixes the body before the body is read."""

import hashlib
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta

from icat_plugin.errors import TamperedError
from icat_plugin.peers import stored
from icat_plugin.peers.cards import Bytes32, Card
from icat_plugin.peers.keys import Fields, Signer, check_signature
from icat_plugin.peers.statements import Name, Number, Signature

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
