"""Ed25519 signatures over labelled lists of fields."""

from collections.abc import Sequence
from typing import TypeAlias

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from icat_plugin.base.errors import TamperedError
from icat_plugin.base.home import Home
from icat_plugin.peers.identity.site import Card, load_seed, load_site

# The first field is a label, so that no signature can pass for one of another kind.
Fields: TypeAlias = Sequence[str | int | bytes]


class Signer:
    """A site, able to sign."""

    def __init__(self, name: str, url: str | None, seed: bytes) -> None:
        self._key = Ed25519PrivateKey.from_private_bytes(seed)
        self.card = Card(name, url, self._key.public_key().public_bytes_raw())

    @classmethod
    def load(cls, home: Home) -> "Signer":
        """The signer for this home, with its name, address and secret key."""
        site = load_site(home)
        return cls(site.name, site.url, load_seed(home))

    def sign(self, fields: Fields) -> bytes:
        """Sign the fields, each framed by its length so that no two lists give the same bytes."""
        return self._key.sign(_framed(fields))


def check_signature(public_key: bytes, signature: bytes, fields: Fields, what: str) -> None:
    """Raise TamperedError unless that key signed those fields. `what` names them in the error."""
    try:
        Ed25519PublicKey.from_public_bytes(public_key).verify(signature, _framed(fields))
    except (InvalidSignature, ValueError, OverflowError):
        raise TamperedError(f"The signature on {what} is not valid.") from None


def _framed(fields: Fields) -> bytes:
    encoded = (_encoded(field) for field in fields)
    return b"".join(len(field).to_bytes(4) + field for field in encoded)


def _encoded(field: str | int | bytes) -> bytes:
    if isinstance(field, int):
        return field.to_bytes(8)
    return field.encode() if isinstance(field, str) else field
