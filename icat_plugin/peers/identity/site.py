"""This site's name, address and secret key, and the card that it hands to other sites."""

import os
import re
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from msgspec import UNSET, Meta, UnsetType

from icat_plugin.base import formats, stored
from icat_plugin.base.errors import NotFoundError, TamperedError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.network import is_loopback, is_plain_address
from icat_plugin.base.settings import decode_typed_text, load_section, odd_character
from icat_plugin.catalog_folder import holds_catalog
from icat_plugin.peers.identity.settings import SiteSettings
from icat_plugin.treappad import Pad
from icat_plugin.treappad.format.partitions import MAX_PARTITIONS, check_partitions
from icat_plugin.treappad.format.records import fingerprint

MAX_NAME_LENGTH = 100
MAX_URL_LENGTH = 500
SEED_BYTES = 32
MAX_CARD_BYTES = 16 << 10

Bytes32 = Annotated[bytes, Meta(min_length=32, max_length=32)]


class _Identity(stored.Versioned, frozen=True):
    FORMAT = formats.SITE

    name: str
    url: str | None = None
    partitions: Annotated[int, Meta(ge=1, le=MAX_PARTITIONS)] | UnsetType = UNSET


class _KeyFile(stored.Versioned, frozen=True):
    FORMAT = formats.SITE_KEY

    ed25519_seed: bytes


@dataclass(frozen=True)
class Site:
    """This site's name, and the address at which other sites can reach it, if it has one.

    `partitions` is for a catalog that is yet to start. After that, its first record decides.
    """

    name: str
    url: str | None
    partitions: int = 1


class Card(stored.Versioned, frozen=True):
    """What one site hands to another to be enrolled: its name, address and public key."""

    FORMAT = formats.CARD

    name: str
    url: str | None
    public_key: Bytes32

    @property
    def fingerprint(self) -> str:
        """A short digest of the key, for two administrators to compare by another channel."""
        return fingerprint(self.public_key)


def is_set_up(home: Home) -> bool:
    """Whether the home has been given a name."""
    return home.files.exists(_identity_file(home))


def set_up_site(
    home: Home,
    name: str | None = None,
    url: str | None = None,
    *,
    partitions: int | None = None,
    random: Callable[[int], bytes] = os.urandom,
) -> Site:
    """Give a home its name and key. Repeating it changes only what is given anew."""
    if name is None and url is None and partitions is None and is_set_up(home):
        return load_site(home)
    if partitions is not None:
        _refuse_other_partitions(home, check_partitions(partitions))
    settings = load_section(home, "site", SiteSettings)
    name = _agreed("name", None if name is None else check_name(name), settings.name)
    url = _agreed("url", None if url is None else check_url(url), settings.url)
    home.files.ensure_folder(home.path)
    with home.files.lock(home.site_lock):
        before = _load_identity(home)
        if before and name and name != before.name and holds_catalog(home):
            raise UsageError(
                f"This site is named {before.name}, and its catalog says so.",
                "Keep that name, or set up another home.",
            )
        if before is None and not home.files.exists(key_file(home)):
            _write_key(home, random)
        name = name or (before.name if before else _default_name(random))
        trees = partitions or (before.partitions if before else UNSET)
        identity = _Identity(check_name(name), url or (before.url if before else None), trees)
        stored.save(home.files, _identity_file(home), identity)
    return load_site(home)


def load_site(home: Home) -> Site:
    """This site's name and address, with the settings overriding what the home stores."""
    identity = _load_identity(home)
    if identity is None:
        raise NotFoundError(f"{home.path} is not set up.", "Run `icat init --name NAME`.")
    settings = load_section(home, "site", SiteSettings)
    url = settings.url or identity.url
    name = check_name(settings.name or identity.name)
    return Site(name, check_url(url) if url else None, identity.partitions or 1)


def key_file(home: Home) -> Path:
    """Where the site's secret key lies."""
    return home.path / "keys" / "site.key"


def load_seed(home: Home) -> bytes:
    """Read the secret key. Raises TamperedError if it is missing or damaged."""
    try:
        secret = stored.load(home.files, key_file(home), _KeyFile)
    except ValueError:
        secret = None
    if secret is None or len(secret.ed25519_seed) != SEED_BYTES:
        raise TamperedError(
            f"This site's key, {key_file(home)}, is missing or damaged.",
            "Restore it from a backup, or run `icat peer new-key`.",
        )
    return secret.ed25519_seed


def replace_key(home: Home, random: Callable[[int], bytes] = os.urandom) -> None:
    """Make a new key. The old file is kept beside it, in case this was a mistake."""
    load_site(home)
    files, path = home.files, key_file(home)
    with files.lock(home.site_lock):
        if files.exists(path):
            old = files.read_bytes(path, stored.MAX_FILE_BYTES)
            files.replace_bytes(
                stored.unused_path(files, path.parent, "retired"), old, private=True
            )
        _write_key(home, random)


def card_bytes(card: Card) -> bytes:
    """The card as JSON, ready to be sent to another administrator."""
    return stored.pretty(card)


def parse_card(data: bytes, what: str = "The card") -> Card:
    """Read a card, however a mail program or an editor saved it."""
    try:
        if len(data) > MAX_CARD_BYTES:
            raise ValueError(f"it is larger than {MAX_CARD_BYTES} bytes")
        text = decode_typed_text(data)
        card = stored.parse(_card_in(text).encode(), Card, what)
    except ValueError as error:
        raise UsageError(
            f"{what} is not a site's card: {error}.",
            "Ask that site for the output of `icat peer card`.",
        ) from None
    # `icat peer card` shows this line beside the card, so it is often pasted with it.
    stated = re.search(r"Fingerprint[^:\n]*:\s*([\w-]+)", text)
    if stated and stated[1].lower() != card.fingerprint.lower():
        raise UsageError(
            f"{what} comes with the fingerprint {stated[1]}, but its key has {card.fingerprint}.",
            "Ask that site for its card again, and confirm the fingerprint by another channel.",
        )
    return checked_card(card)


def _card_in(text: str) -> str:
    """The JSON in a pasted text, less the words round it and a mail program's quoting."""
    if not text.strip():
        raise ValueError("it is empty")
    start, end = text.find("{"), text.rfind("}") + 1
    if not 0 <= start < end:
        return text
    if text.count('"public_key"') > 1:
        raise ValueError("it holds more than one card")
    card = re.sub(r"(?m)^[>\s]+", "", text[start:end])
    # A name may hold any of these, so they count only outside the quotes.
    if odd := odd_character(re.sub(r'"(?:[^"\\]|\\.)*"', "", card)):
        raise ValueError(f"it has {odd}, as a word processor leaves; send it as an attachment")
    return card


def checked_card(card: Card) -> Card:
    """The card with its address normalised. Raises UsageError for a bad name or address."""
    return Card(check_name(card.name), check_url(card.url) if card.url else None, card.public_key)


def check_name(name: str) -> str:
    """Return the name if a site may bear it, and otherwise raise UsageError."""
    if not 0 < len(name) <= MAX_NAME_LENGTH or not name.isprintable() or name != name.strip():
        raise UsageError(
            f"{name[:MAX_NAME_LENGTH]!r} cannot be a site's name.",
            f"Use 1 to {MAX_NAME_LENGTH} printable characters, with no space at either end.",
        )
    return name


def check_url(url: str) -> str:
    """Return a site's address without a final slash, or raise UsageError.

    Plain HTTP is for loopback only.
    """
    if len(url) > MAX_URL_LENGTH or not is_plain_address(url):
        raise UsageError(
            f"{url[:MAX_URL_LENGTH]!r} cannot be a site's address.",
            "Write it like https://icat.example.org, with no user name or query.",
        )
    parts = urlsplit(url)
    if parts.scheme == "http" and not is_loopback(parts.hostname or ""):
        raise UsageError(
            f"{url} is plain HTTP, which would show file names to the network.",
            "Use https://. Plain HTTP is allowed only for localhost and 127.0.0.1.",
        )
    return url.rstrip("/")


def _agreed(setting: str, given: str | None, configured: str | None) -> str | None:
    if given and configured and given != configured.rstrip("/"):
        raise UsageError(
            f"The setting site.{setting} is {configured}, not {given}.",
            "Change the setting, or leave the option out.",
        )
    return given or configured


def _refuse_other_partitions(home: Home, partitions: int) -> None:
    if holds_catalog(home):
        with closing(Pad(home.files, home.catalog, home.catalog_lock)) as pad:
            if pad.partitions != partitions:
                raise UsageError(
                    f"The catalog has begun, and its number of partitions is {pad.partitions}.",
                    "That cannot change. Leave the option out, or set up another home.",
                )


def _default_name(random: Callable[[int], bytes]) -> str:
    # Peers tell sites apart by name, and many hosts are called "archive" or "localhost".
    return f"{os.uname().nodename[:60] or 'site'}-{random(3).hex()}"


def _write_key(home: Home, random: Callable[[int], bytes]) -> None:
    stored.save(home.files, key_file(home), _KeyFile(random(SEED_BYTES)), private=True)


def _identity_file(home: Home) -> Path:
    return home.path / "site.json"


def _load_identity(home: Home) -> _Identity | None:
    try:
        return stored.load(home.files, _identity_file(home), _Identity)
    except ValueError as error:
        raise TamperedError(
            f"{_identity_file(home)} is damaged: {error}.",
            "Delete it, and run `icat init --name NAME` with this site's name.",
        ) from None
