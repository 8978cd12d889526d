"""What sites sign for keeps: an origin's token, and a peer's receipt for it. No I/O."""

from typing import TYPE_CHECKING, Annotated, Literal, TypeAlias

from msgspec import Meta, structs

from icat_plugin.base import formats
from icat_plugin.base.errors import TamperedError
from icat_plugin.base.stored import Versioned
from icat_plugin.peers.identity.site import MAX_NAME_LENGTH, Bytes32, Card
from icat_plugin.treappad import Token

if TYPE_CHECKING:
    from icat_plugin.peers.identity.keys import Fields, Signer

Number = Annotated[int, Meta(ge=0, lt=1 << 62)]
Name = Annotated[str, Meta(max_length=MAX_NAME_LENGTH)]
Signature = Annotated[bytes, Meta(max_length=64)]
# Up to the end of the year 9999, so that any time that was signed can be shown.
Seconds = Annotated[int, Meta(ge=0, lt=253_402_300_800)]
ReceiptKind: TypeAlias = Literal["witnessed", "preserved"]


class _AboutToken(Versioned, frozen=True):
    FORMAT = formats.SIGNED_STATEMENT

    origin: Name
    snapshot: Number
    authenticator: Bytes32

    @property
    def token(self) -> Token:
        return Token(self.snapshot, self.authenticator)


class SignedToken(_AboutToken, frozen=True):
    """An origin's word that its catalog has this history."""

    public_key: Bytes32
    signature: Signature = b""

    @property
    def signed_fields(self) -> "Fields":
        """What the origin's signature covers, in order."""
        return ("icat token", self.version, self.origin, self.snapshot, self.authenticator)


class Receipt(_AboutToken, frozen=True):
    """A peer's word that, since `time`, it has held that history or has replayed it."""

    kind: ReceiptKind
    signer: Name
    time: Seconds
    signature: Signature = b""

    @property
    def signed_fields(self) -> "Fields":
        """What the peer's signature covers, in order."""
        about = (self.origin, self.snapshot, self.authenticator)
        return ("icat receipt", self.version, self.kind, self.signer, *about, self.time)


def sign_token(signer: "Signer", token: Token) -> SignedToken:
    """Sign a token as its origin."""
    card = signer.card
    unsigned = SignedToken(card.name, token.number, token.authenticator, card.public_key)
    return structs.replace(unsigned, signature=signer.sign(unsigned.signed_fields))


def check_token(signed: SignedToken, origin: str) -> None:
    """Check a token against the key that it names. Whether that key counts is another matter."""
    if signed.origin != origin:
        raise TamperedError(f"The token is for {signed.origin}, not {origin}.")
    _check(signed, signed.public_key, f"the token for snapshot {signed.snapshot}")


def sign_receipt(
    signer: "Signer", kind: ReceiptKind, origin: str, token: Token, time: int
) -> Receipt:
    """Sign, as a peer, that this site has witnessed or preserved that token since `time`."""
    unsigned = Receipt(origin, token.number, token.authenticator, kind, signer.card.name, time)
    return structs.replace(unsigned, signature=signer.sign(unsigned.signed_fields))


def check_receipt(receipt: Receipt, card: Card) -> None:
    """Raise TamperedError unless the site on that card signed this receipt."""
    if receipt.signer != card.name:
        raise TamperedError(f"The receipt is from {receipt.signer}, not {card.name}.")
    _check(receipt, card.public_key, f"the receipt from {card.name}")


def _check(statement: SignedToken | Receipt, public_key: bytes, what: str) -> None:
    # Imported late: `status` reads statements, and never checks one.
    from icat_plugin.peers.identity.keys import check_signature

    statement.FORMAT.refuse_newer(statement.version, f"A signed statement, {what},")
    check_signature(public_key, statement.signature, statement.signed_fields, what)
