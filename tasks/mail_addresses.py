"""Read e-mail addresses as people type them.

The standard library's parser keeps the first address of `a@x; b@y`, and drops the rest in silence.
Here, text that is not understood is an error.
"""

import re
from typing import NamedTuple

_QUOTED = r'"(?:[^"\\]|\\.)*"'
_WORD = r'[^\s@<>()\[\],;:"]+'
_ADDRESS = rf"(?:{_WORD}|{_QUOTED})@(?:{_WORD}|\[[\w.:]+\])"
_PIECE = re.compile(
    rf"""
    [\s,;]+ | \([^()@]*\) | [^@<>,;:"]+:  # The last is a group's name, or "mailto:".
    | (?P<bare>{_ADDRESS})
    | (?P<name>(?:{_QUOTED}|[^@<>,;"\n])*) <\s*(?i:mailto:)?(?P<enclosed>{_ADDRESS})\s*>
    """,
    re.VERBOSE,
)


class MailAddress(NamedTuple):
    """An e-mail address, and its owner's name, which may be empty."""

    name: str
    address: str


def parse_addresses(text: str) -> list[MailAddress]:
    """Each address once. Commas, semicolons or white space part them; names are optional."""
    found: dict[str, MailAddress] = {}
    position = 0
    while position < len(text):
        piece = _PIECE.match(text, position)
        if piece is None:
            raise _not_an_address(re.split("[,;]", text[position:])[0])
        position = piece.end()
        if typed := piece["bare"] or piece["enclosed"]:
            name = re.sub(r'\\(.)|"', r"\1", " ".join((piece["name"] or "").split()))
            if not (name + typed).isprintable():
                raise _not_an_address(piece[0])
            address = _for_sending(typed)
            found.setdefault(address, MailAddress(name, address))
    return list(found.values())


def _for_sending(address: str) -> str:
    """With its domain in lower-case ASCII, which every mail server takes."""
    user, _, domain = address.rpartition("@")
    try:
        encoded = domain.lower().encode("idna").decode()
    except UnicodeError:
        raise _not_an_address(address) from None
    # For these letters the standard library's older rules give another domain than today's.
    return address if set(domain) & set("ßς") else f"{user}@{encoded.rstrip('.')}"


def _not_an_address(text: str) -> ValueError:
    return ValueError(
        f'{text!r} is not an e-mail address like kim@example.org or "Lee, Kim" <kim@example.org>'
    )
