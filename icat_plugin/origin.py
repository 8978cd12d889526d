"""This site's own catalog: find it in the home, seal it and verify it."""

import os
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, Self

from icat_plugin.errors import NotFoundError, TamperedError, UsageError
from icat_plugin.home import Home
from icat_plugin.peers.site import set_up_site
from icat_plugin.treappad import Pad, Token
from icat_plugin.treappad.checks import Progress, check_deep, check_expected, check_recent
from icat_plugin.treappad.hashing import SALT_SIZE
from icat_plugin.treappad.layout import DEFAULT_SKIP
from icat_plugin.treappad.pad import first_record

# Beside the catalog, so that a deleted catalog is not taken for a new home.
_STARTED = "catalog.started"
_UNWITNESSED = (
    "No verifier is set up and no token was given, so the catalog vouches only for itself. "
    "Keep the token somewhere else and pass it with --expect, or add peers."
)


@dataclass(frozen=True)
class Verification:
    """What a verify found, short of tampering, which raises."""

    result: Literal["ok", "unwitnessed", "inconclusive"]
    token: Token
    witnessed: int | None = None
    preserved: int | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Sealing:
    token: Token
    is_new: bool
    inconclusive: bool = False
    warnings: tuple[str, ...] = ()


class Origin:
    def __init__(self, home: Home, pad: Pad) -> None:
        self.home = home
        self.pad = pad
        # Also mends a crash just after the catalog was made. A read-only home can do without.
        with suppress(OSError):
            if not home.files.exists(home.path / _STARTED):
                home.files.open(home.path / _STARTED, write=True).close()
                home.files.sync_folder(home.path)

    @classmethod
    def create(cls, home: Home, skip: int = DEFAULT_SKIP) -> Self:
        if not _has_catalog(home):
            salt = os.urandom(SALT_SIZE)
            first = first_record(set_up_site(home).name, salt, time.time())
            with suppress(FileExistsError):
                return cls(home, Pad.create(home.files, home.catalog, first, salt, skip))
        raise CatalogExistsError(f"{home.path} has a catalog already.", "Open it instead.")

    @classmethod
    def open(cls, home: Home) -> Self:
        if not _has_catalog(home):
            raise NotFoundError(
                f"{home.path} has no catalog yet.",
                "Start one with `icat register PATH`, or name another home with --home.",
            )
        return cls(home, Pad(home.files, home.catalog))

    @classmethod
    def open_or_create(cls, home: Home) -> Self:
        try:
            return cls.create(home)
        except CatalogExistsError:
            return cls.open(home)

    def verify(
        self, deep: bool = False, expect: Token | None = None, progress: Progress | None = None
    ) -> Verification:
        self.pad.refresh()
        check_recent(self.pad)
        if expect:
            check_expected(self.pad, expect, progress)
        if deep:
            check_deep(self.pad, progress)
        if expect:
            return Verification("ok", self.pad.token)
        return Verification("unwitnessed", self.pad.token, warnings=(_UNWITNESSED,))

    def seal(self) -> Sealing:
        with self.pad.lock():
            check_recent(self.pad)
            before = self.pad.token
            token = self.pad.seal(time.time())
        return Sealing(token, token != before)

    def close(self) -> None:
        self.pad.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class CatalogExistsError(UsageError):
    """The home has a catalog, so no other is started there."""


def _has_catalog(home: Home) -> bool:
    """Raises if the home once had one and now has none."""
    # In this order, since another process may be starting the catalog right now.
    was_started = home.files.exists(home.path / _STARTED)
    if home.files.exists(home.catalog) and home.files.names(home.catalog):
        return True
    if was_started:
        raise TamperedError(
            f"The catalog is gone: {home.path} had one, and {home.catalog} is missing or empty.",
            "Run `icat recover`, or restore it from a backup.",
        )
    return False
