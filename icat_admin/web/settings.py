"""The sections [web], [admin] and [hook]."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta

from icat_plugin.base.home import Home
from icat_plugin.base.settings import Secret, Section, load_section


class WebSettings(Section, frozen=True):
    """The `[web]` settings: where to listen, and with which certificate."""

    host: str = "127.0.0.1"
    """The address on which `icat serve` listens."""
    port: Annotated[int, Meta(ge=0, le=65535)] = 8470
    """The port on which it listens. 0 picks a free one."""
    tls_certificate: Path | None = None
    """The server's certificate, as a PEM file. With `tls_key`, it turns on HTTPS."""
    tls_key: Path | None = None
    """That certificate's private key, as a PEM file."""

    def __post_init__(self) -> None:
        if bool(self.tls_certificate) != bool(self.tls_key):
            raise ValueError("tls_certificate and tls_key go together")


class TokenSettings(Section, frozen=True):
    """The `[admin]` settings. `[hook]` has a token too, and builds on these."""

    token: Secret | None = None
    """The secret that opens the web pages and `/metrics`. Default: ICAT makes one, in `admin-token`
    in the home."""


class HookSettings(TokenSettings, frozen=True):
    """The `[hook]` settings: the hook token, and how many jobs each hook may have waiting."""

    token: Secret | None = None
    """The secret that lets another system call `/hooks/…`. Without it the web hooks are closed."""
    max_jobs: Annotated[int, Meta(ge=1, le=10**9)] = 1000
    """How many waiting or failed jobs each web hook may have. Past that, it answers 429."""


def hook_settings(home: Home) -> HookSettings:
    """Read `[hook]` from a home's settings."""
    return load_section(home, "hook", HookSettings)


def web_settings(home: Home) -> WebSettings:
    """Read `[web]` from a home's settings."""
    return load_section(home, "web", WebSettings)
