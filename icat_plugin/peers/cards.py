"""A card is all that one site's administrator hands to another: name, address and public key."""

from typing import Annotated

from msgspec import Meta

from icat_plugin.errors import UsageError
from icat_plugin.peers import stored
from icat_plugin.peers.site import check_name, check_url
from icat_plugin.settings import decode_typed_text
from icat_plugin.treappad.notes import fingerprint

MAX_CARD_BYTES = 16 << 10

Bytes32 = Annotated[bytes, Meta(min_length=32, max_length=32)]


class Card(stored.Versioned, frozen=True):
    name: str
    url: str | None
    public_key: Bytes32

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.public_key)


def card_bytes(card: Card) -> bytes:
    return stored.pretty(card)


def parse_card(data: bytes, what: str = "The card") -> Card:
    """Read a card, however a mail program or an editor saved it."""
    try:
        if len(data) > MAX_CARD_BYTES:
            raise ValueError(f"it is larger than {MAX_CARD_BYTES} bytes")
        card = stored.parse(decode_typed_text(data).encode(), Card, what)
    except ValueError as error:
        raise UsageError(
            f"{what} is not a site's card: {error}.",
            "Ask that site for the output of `icat peer card`.",
        ) from None
    return checked_card(card)


def checked_card(card: Card) -> Card:
    return Card(check_name(card.name), check_url(card.url) if card.url else None, card.public_key)
