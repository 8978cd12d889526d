"""Read a form, and act on it once, however often it is sent."""

import email.parser
import email.policy
import hashlib
import hmac
import json
import secrets
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Self
from urllib.parse import parse_qsl, urlencode

from starlette.responses import Response

Fields = list[tuple[str, str]]
_NOT_KEPT = ("form_key", "ticket", "packed")
_MOST_REMEMBERED = 5000
_KEY = secrets.token_bytes(32)  # Forms hold passwords, whose plain digests could be guessed.


def decoded(encoded: bytes) -> Fields:
    """The fields of a query or a form. Unlike Starlette's parser, this keeps any bytes."""
    return parse_qsl(encoded.decode(errors="surrogateescape"), errors="surrogateescape")


def form_fields(body: bytes, content_type: str) -> Fields:
    """The fields of a form. An uploaded file is a field like any other, with its text."""
    if not content_type.lower().startswith("multipart/form-data"):
        return decoded(body)
    header = f"Content-Type: {content_type}\r\n\r\n".encode("latin-1")
    message = email.parser.BytesParser(policy=email.policy.HTTP).parsebytes(header + body)
    return [
        (name, content.decode(errors="surrogateescape"))
        for part in message.iter_parts()
        if isinstance(name := part.get_param("name", header="content-disposition"), str)
        and isinstance(content := part.get_payload(decode=True), bytes)
        and content
    ]


class KeptForm(NamedTuple):
    """A form that came after its session had ended. The browser carries it through the login."""

    address: str
    packed: str

    @classmethod
    def of(cls, address: str, fields: Fields) -> Self | None:
        """None for a form with a password, which no page may repeat."""
        if any("password" in name for name, _ in fields):
            return None
        kept = [(name, value) for name, value in fields if name not in _NOT_KEPT]
        return cls(address, packed(kept))

    @property
    def package(self) -> str:
        """The id of the package that it is about, if it is about one."""
        path, _, query = self.address.partition("?")
        return "" if path.startswith("/job") else dict(decoded(query.encode())).get("id", "")

    @property
    def reason(self) -> str:
        """The reason that was typed into it, if any."""
        return " ".join(dict(unpacked([("packed", self.packed)])).get("reason", "").split())


def packed(fields: Fields) -> str:
    """Fields as the value of one that is named "packed", which a page carries with any bytes."""
    return urlencode(fields, errors="surrogateescape")


def unpacked(fields: Fields) -> Fields:
    """The fields that are packed within these."""
    values = (value.encode(errors="surrogateescape") for name, value in fields if name == "packed")
    return [field for value in values for field in decoded(value)]


def new_ticket() -> str:
    """What tells one showing of a form from another."""
    return secrets.token_urlsafe(12)


def fingerprint(*state: object) -> str:
    """A short digest of what a page shows, for its form to carry back."""
    return hashlib.sha256(json.dumps(state, default=repr).encode()).hexdigest()[:32]


@dataclass
class _Sending:
    lock: threading.Lock = field(default_factory=threading.Lock)
    headers: dict[str, str] | None = None


_sendings: dict[bytes, _Sending] = {}
_lock = threading.Lock()


def once(sent: object, act: Callable[[], Response]) -> Response:
    """Act, unless just this was sent before. Then wait for that one, and lead where it led.

    An action that has taken effect answers with a redirect. Any other answer is not remembered.
    """
    key = hmac.digest(_KEY, json.dumps(sent).encode(), "sha256")
    with _lock:
        sending = _sendings.setdefault(key, _Sending())
        if len(_sendings) > _MOST_REMEMBERED:
            del _sendings[next(iter(_sendings))]
    with sending.lock:
        if sending.headers:
            return Response(status_code=303, headers=sending.headers)
        response = act()
        if response.status_code == 303:
            sending.headers = dict(response.headers)
        return response
