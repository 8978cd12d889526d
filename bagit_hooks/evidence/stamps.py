"""RFC 3161 timestamps of tokens: make a request, and check a reply. No I/O.

What is stamped is the token as text, `NUMBER:HEX`. A stamp shows that the token existed by its
time. It shows no rollback or fork, since an authority stamps whatever it is sent.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, NamedTuple

from icat_plugin.base.errors import TamperedError, UsageError
from icat_plugin.treappad import Token

if TYPE_CHECKING:
    from cryptography.x509 import Certificate

MAX_REPLY_BYTES = 1 << 20
_CERTIFICATES = 0xA0  # The tag of that field of SignedData, in RFC 5652.
_GRANTED = b"\x00"


@dataclass(frozen=True)
class Stamp:
    """A checked timestamp: the token existed by `time`, on the word of `authority`."""

    token: Token
    time: float
    authority: str


class _Element(NamedTuple):
    """One DER element: all its bytes, and those after its tag and length."""

    whole: bytes
    body: bytes


def has_library() -> bool:
    """Whether the optional library that reads timestamps is installed."""
    return find_spec("rfc3161_client") is not None


def require_library() -> None:
    """Raise, with the way to install it, unless timestamps can be read."""
    if not has_library():
        raise UsageError(
            "Timestamps need rfc3161-client, which is not installed.",
            "Install ICAT with its extra `timestamps`, or run `pip install rfc3161-client`.",
        )


def parse_roots(pem: bytes, source: str) -> list["Certificate"]:
    """The certificates in a PEM file. `source` names it in the error."""
    from cryptography import x509

    try:
        return x509.load_pem_x509_certificates(pem)
    except (ValueError, x509.InvalidVersion):
        raise UsageError(
            f"{source} holds no PEM certificate.", "Give the authority's root certificate."
        ) from None


def make_request(token: Token) -> tuple[bytes, int | None]:
    """A request for a stamp, and the nonce that its reply must repeat."""
    require_library()
    from rfc3161_client import HashAlgorithm, TimestampRequestBuilder

    request = TimestampRequestBuilder(str(token).encode(), HashAlgorithm.SHA256).build()
    return request.as_bytes(), request.nonce


def check_stamp(
    reply: bytes, token: Token, roots: Sequence["Certificate"], nonce: int | None = None
) -> Stamp | None:
    """Check an authority's reply. None if it is for this token, but names none of the roots.

    Raises TamperedError if it does not hold. Certificates count as they stood at the stamp's time.
    """
    require_library()
    from cryptography import x509
    from rfc3161_client import VerificationError, VerifierBuilder, decode_timestamp_response

    message = str(token).encode()
    try:
        response = decode_timestamp_response(_parsable(reply))
        if response.tst_info.message_imprint.message != hashlib.sha256(message).digest():
            raise ValueError("it is for something else")
        chain = [x509.load_der_x509_certificate(one) for one in response.signed_data.certificates]
        (signer,) = response.signed_data.signer_infos
        issuers = {signer.issuer, *(certificate.issuer for certificate in chain)}
        if issuers.isdisjoint(root.subject for root in roots):
            return None
        VerifierBuilder(roots=list(roots), nonce=nonce).build().verify_message(response, message)
        # The library has checked that there is one with this issuer and number.
        wanted = (signer.issuer, signer.serial_number)
        (leaf,) = (one for one in chain if (one.issuer, one.serial_number) == wanted)
        return Stamp(token, response.tst_info.gen_time.timestamp(), leaf.subject.rfc4514_string())
    except (
        ValueError,
        TypeError,
        KeyError,
        VerificationError,
        x509.InvalidVersion,
        x509.DuplicateExtension,
    ) as error:
        cause = " ".join(str(error).split())[:300].rstrip(".")
        raise TamperedError(
            f"The timestamp of snapshot {token.number} is not valid: {cause}.", "Do not rely on it."
        ) from None


def _parsable(reply: bytes) -> bytes:
    """The reply with its certificates in DER's order, which the library demands.

    Authorities send them in the order of the chain. No signature covers that order.
    """
    try:
        status, *content = _elements(_elements(reply)[0].body)
        if (code := _elements(status.body)[0].body) != _GRANTED:
            raise ValueError(f"the authority refused, with the status {code[:4].hex()}")
        signed_data = _elements(_elements(content[0].body)[1].body)[0]
    except IndexError:
        raise ValueError("it is not a timestamp") from None
    for field in _elements(signed_data.body):
        if field.whole[0] == _CERTIFICATES:
            in_order = sorted(certificate.whole for certificate in _elements(field.body))
            return reply.replace(field.body, b"".join(in_order), 1)
    raise ValueError("it holds no certificate")


def _elements(data: bytes) -> list[_Element]:
    elements, at = [], 0
    while at < len(data):
        size, start = int.from_bytes(data[at + 1 : at + 2]), at + 2
        if size > 0x7F:
            start += size & 0x7F
            size = int.from_bytes(data[at + 2 : start])
        if start + size > len(data):
            raise ValueError("it is cut short, or is not a timestamp")
        elements.append(_Element(data[at : start + size], data[start : start + size]))
        at = start + size
    return elements
