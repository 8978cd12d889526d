"""The named logins, kept in the home with their passwords hashed by scrypt."""

import hashlib
import hmac
import os
import threading
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import msgspec
from msgspec.structs import replace

from icat_plugin.base import formats, stored
from icat_plugin.base.errors import InconclusiveError, NotFoundError, UsageError
from icat_plugin.base.home import Home

Role = Literal["administrator", "read-only"]
MAX_NAME_LENGTH = 64
MIN_PASSWORD_LENGTH = 12
MAX_PASSWORD_LENGTH = 1024
_SALT_SIZE = 16
# ICAT records its own work under these, so a person's must not pass for it.
_RESERVED_NAMES = (
    *("alerts", "archivematica", "fixity", "ingest"),
    *("ingest hook", "peer", "schedule", "watched store"),
)
# Each hash takes 32 MiB, so a flood of guesses must not run them all at once.
_HASHING = threading.Semaphore(2)


class Login(msgspec.Struct, frozen=True):
    """One person's name, role and salted password hash."""

    name: str
    role: Role
    salt: bytes
    digest: bytes


class _Logins(stored.Versioned, frozen=True):
    FORMAT = formats.LOGINS

    logins: list[Login]


def load_logins(home: Home) -> dict[str, Login]:
    """Each login, under its folded name."""
    try:
        saved = stored.load(home.files, _file(home), _Logins)
    except ValueError as error:
        raise InconclusiveError(
            f"{_file(home)} is damaged: {error}.",
            "Restore it from a backup, or move it aside and add the logins again.",
        ) from None
    return {folded(login.name): login for login in saved.logins} if saved else {}


def add_login(home: Home, name: str, role: Role, password: str) -> Login:
    """Store a new login. A name that is taken is refused."""
    login = Login(checked_name(name), role, *_hashed(password))
    with _changing(home) as logins:
        if folded(name) in logins:
            raise UsageError(
                f"There is a login named {logins[folded(name)].name} already.",
                "Choose another name, or give that login a new password.",
            )
        logins[folded(name)] = login
    return login


def set_password(home: Home, name: str, password: str) -> Login:
    """Replace a login's password."""
    salt, digest = _hashed(password)
    with _changing(home) as logins:
        login = logins[folded(name)] = replace(_named(logins, name), salt=salt, digest=digest)
    return login


def remove_login(home: Home, name: str) -> Login:
    """Delete a login, and return what it was."""
    with _changing(home) as logins:
        return logins.pop(folded(_named(logins, name).name))


def authenticate(home: Home, name: str, password: str) -> Login | None:
    """The login that a name and a password prove, or None.

    An unknown name takes as long as a wrong password.
    """
    login = load_logins(home).get(folded(name))
    digest = _scrypt(password, login.salt if login else bytes(_SALT_SIZE))
    return login if login and hmac.compare_digest(digest, login.digest) else None


def folded(name: str) -> str:
    """A name in the form in which names are compared.

    Names that differ only in case, spacing or Unicode form are the same name.
    """
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def checked_name(name: str) -> str:
    """The name, if it is fit for a login.

    Brackets are kept for ICAT's own remarks, so that no name can pass for one.
    """
    name = name.strip()
    is_plain = name.isprintable() and not set(folded(name)) & set("()")
    if not 0 < len(name) <= MAX_NAME_LENGTH or not is_plain:
        raise UsageError(
            f"{name[:MAX_NAME_LENGTH]!r} cannot be the name of a login.",
            f"Use 1 to {MAX_NAME_LENGTH} printable characters, with no round brackets.",
        )
    if folded(name) in _RESERVED_NAMES:
        raise UsageError(f"ICAT does its own work under the name {name}.", "Choose another.")
    return name


def _hashed(password: str) -> tuple[bytes, bytes]:
    if not MIN_PASSWORD_LENGTH <= len(password) <= MAX_PASSWORD_LENGTH:
        raise UsageError(
            f"A password must have {MIN_PASSWORD_LENGTH} to {MAX_PASSWORD_LENGTH:,} characters.",
            "Four unrelated words make a good one.",
        )
    salt = os.urandom(_SALT_SIZE)
    return salt, _scrypt(password, salt)


def _scrypt(password: str, salt: bytes) -> bytes:
    """The costs belong to the file's format version."""
    typed = unicodedata.normalize("NFKC", password).encode(errors="surrogateescape")
    with _HASHING:
        return hashlib.scrypt(typed, salt=salt, n=2**15, r=8, p=3, maxmem=64 << 20, dklen=32)


def _named(logins: dict[str, Login], name: str) -> Login:
    if folded(name) not in logins:
        raise NotFoundError(f"No login is named {name}.", "`icat login list` shows them.")
    return logins[folded(name)]


@contextmanager
def _changing(home: Home) -> Iterator[dict[str, Login]]:
    home.files.ensure_folder(home.path)
    with home.files.lock(home.path / "logins.lock"):
        logins = load_logins(home)
        yield logins
        changed = _Logins([logins[key] for key in sorted(logins)])
        stored.save(home.files, _file(home), changed, private=True)


def _file(home: Home) -> Path:
    return home.path / "logins.json"
