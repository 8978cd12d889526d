"""Ask a timestamp authority to stamp the newest token, and keep its replies in the home."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from bagit_hooks.evidence.stamps import (
    MAX_REPLY_BYTES,
    Stamp,
    check_stamp,
    has_library,
    make_request,
    parse_roots,
)
from icat_plugin.base import network, stored
from icat_plugin.base.errors import IcatError, InconclusiveError, TamperedError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.settings import Section, load_section
from icat_plugin.concerns import Concern, end_concern, keep_concern
from icat_plugin.origin import Origin
from icat_plugin.treappad import Token

if TYPE_CHECKING:
    from cryptography.x509 import Certificate

TIMESTAMP_FAILS = "timestamp_fails"
_DEADLINE_SECONDS = 30
_FILE_NAME = re.compile(r"([0-9]{10})-([0-9a-f]{64})\.tsr")


class TimestampSettings(Section, frozen=True):
    """`[timestamps]`: an RFC 3161 authority, and the root certificate that its replies lead to."""

    url: str = ""
    """The address of an RFC 3161 timestamp authority. With none, ICAT gets no timestamps."""
    ca_file: Path | None = None
    """That authority's root certificate, as a PEM file. ICAT checks each reply against it."""

    def __post_init__(self) -> None:
        if self.url and not network.is_plain_address(self.url):
            raise ValueError("url must be an http:// or https:// address, with no user or query")
        if self.url and not self.ca_file:
            raise ValueError("url needs ca_file, the authority's root certificate")


def timestamp_settings(home: Home) -> TimestampSettings:
    """The settings under `[timestamps]`."""
    return load_section(home, "timestamps", TimestampSettings)


def read_roots(file: Path) -> list["Certificate"]:
    """The root certificates in a PEM file."""
    try:
        return parse_roots(file.read_bytes(), str(file))
    except OSError as error:
        raise UsageError(
            f"{file} cannot be read: {error.strerror}.", "Give the authority's root certificate."
        ) from None


def stamp_newest(origin: Origin) -> Stamp:
    """Have the newest token stamped, unless this authority has done so. No lock is held meanwhile.

    A failure is kept as a concern, until a stamp succeeds.
    """
    home, settings = origin.home, timestamp_settings(origin.home)
    if not (settings.url and settings.ca_file):
        raise UsageError("No timestamp authority is set.", "Set timestamps.url and its ca_file.")
    try:
        roots = read_roots(settings.ca_file)
        stamp = _stored_stamp(home, origin.token, roots) or _ask(origin, settings.url, roots)
    except IcatError as error:
        title = "The catalog's token could not be timestamped"
        cause, hint = error.message, error.hint
        keep_concern(home, Concern(TIMESTAMP_FAILS, "warning", title, cause, hint, patience="peer"))
        raise
    end_concern(home, TIMESTAMP_FAILS)
    return stamp


def stamped_tokens(home: Home) -> list[Token]:
    """The tokens that the home holds a reply for, oldest first. Nothing of them is checked yet."""
    names = map(_FILE_NAME.fullmatch, stored.names_in(home.files, _folder(home)))
    return [Token(int(name[1]), bytes.fromhex(name[2])) for name in names if name]


def covering_replies(origin: Origin, first: int, last: int) -> dict[int, bytes]:
    """By snapshot, the earliest and the latest sound reply for a snapshot in that span."""
    tokens = [token for token in stamped_tokens(origin.home) if first <= token.number <= last]
    roots: list[Certificate] = []
    if tokens and (ca_file := timestamp_settings(origin.home).ca_file):
        roots = read_roots(ca_file)
    return _first_sound(origin, tokens, roots) | _first_sound(origin, reversed(tokens), roots)


def _first_sound(
    origin: Origin, tokens: Iterable[Token], roots: list["Certificate"]
) -> dict[int, bytes]:
    """The first reply among these tokens that holds, by its snapshot.

    A reply from an earlier authority counts too, though only its reader can check it in full.
    """
    for token in filter(origin.history.extends, tokens):
        with suppress(TamperedError, OSError):
            reply = _read(origin.home, token)
            if has_library():
                check_stamp(reply, token, roots)
            return {token.number: reply}
    return {}


def _stored_stamp(home: Home, token: Token, roots: list["Certificate"]) -> Stamp | None:
    with suppress(TamperedError, OSError):
        return check_stamp(_read(home, token), token, roots)
    return None


def _ask(origin: Origin, url: str, roots: list["Certificate"]) -> Stamp:
    from icat_plugin.base.deadlines import run_together

    home, token = origin.home, origin.token
    request, nonce = make_request(token)
    (reply,) = run_together([lambda: _post(home, url, request)], _DEADLINE_SECONDS)
    hint = "Check timestamps.url, and that timestamps.ca_file holds that authority's root."
    try:
        stamp = check_stamp(reply, token, roots, nonce)
    except TamperedError as error:
        # A bad reply says nothing about the catalog, and so must not look like damage.
        raise InconclusiveError(error.message, hint) from None
    if not stamp:
        raise InconclusiveError("The timestamp does not lead to the configured root.", hint)
    home.files.ensure_folder(_folder(home))
    with home.files.lock(_folder(home) / "lock"):
        home.files.replace_bytes(_file(home, token), reply)
    return stamp


def _post(home: Home, url: str, request: bytes) -> bytes:
    import httpx

    trust = network.trusting(timestamp_settings(home).ca_file, "timestamps.ca_file")
    headers = {"Content-Type": "application/timestamp-query"}
    try:
        with (
            network.http_client(url, trust) as client,
            client.stream(
                "POST", url, content=request, headers=headers, timeout=_DEADLINE_SECONDS
            ) as answer,
        ):
            if not answer.is_success:
                cause = f"it answered with HTTP {answer.status_code}"
            elif (reply := network.read_body(answer.iter_raw(), MAX_REPLY_BYTES)) is None:
                cause = "its answer is too long"
            else:
                return reply
    except (httpx.HTTPError, httpx.InvalidURL, OSError, UnicodeError) as error:
        cause = network.why_unreached(error, url)
    raise InconclusiveError(
        f"The timestamp authority gave no stamp: {cause}.", "Check timestamps.url and the network."
    )


def _read(home: Home, token: Token) -> bytes:
    return home.files.read_bytes(_file(home, token), MAX_REPLY_BYTES)


def _file(home: Home, token: Token) -> Path:
    return _folder(home) / f"{token.number:010}-{token.authenticator.hex()}.tsr"


def _folder(home: Home) -> Path:
    return home.path / "timestamps"
