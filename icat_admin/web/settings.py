"""The sections [web], [admin] and [hook]."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta

from icat_plugin.base.home import Home
from icat_plugin.base.settings import Secret, Section, load_section


class WebSettings(Section, frozen=True):
    """The `[web]` settings: where to listen, and with which certificate."""

    host: str = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65535)] = 8470
    tls_certificate: Path | None = None
    tls_key: Path | None = None

    def __post_init__(self) -> None:
        if bool(self.tls_certificate) != bool(self.tls_key):
            raise ValueError("tls_certificate and tls_key go together")


class TokenSettings(Section, frozen=True):
    """A section of the settings that holds the admin token or the hook token."""

    token: Secret | None = None


class HookSettings(TokenSettings, frozen=True):
    """The `[hook]` settings: the hook token, and how many jobs each hook may have waiting."""

    max_jobs: Annotated[int, Meta(ge=1, le=10**9)] = 1000


def hook_settings(home: Home) -> HookSettings:
    """Read `[hook]` from a home's settings."""
    return load_section(home, "hook", HookSettings)


def web_settings(home: Home) -> WebSettings:
    """Read `[web]` from a home's settings."""
    return load_section(home, "web", WebSettings)
