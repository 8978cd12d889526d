"""The `[site]` and `[peers]` settings."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta

from icat_plugin.base.home import Home
from icat_plugin.base.settings import Section, load_section
from icat_plugin.base.times import DAY
from icat_plugin.base.units import Duration, Size


class SiteSettings(Section, frozen=True):
    """The `[site]` settings, which override what `icat init` was told."""

    name: str | None = None
    url: str | None = None


class PeerSettings(Section, frozen=True):
    """The `[peers]` settings: how this site asks its peers, and what it allows its origins."""

    # As an origin.
    policy: str = "quorum"
    liars: Annotated[int, Meta(ge=0)] | None = None
    timeout: Duration = Duration(10)
    transfer_time: Duration = Duration(60)
    ca_file: Path | None = None
    # As a verifier or preserver, for each origin.
    quota: Size = Size(50 * 10**9)
    requests_per_minute: Annotated[int, Meta(ge=1)] = 6000
    silence: Duration = Duration(3 * DAY)
    scrub_interval: Duration = Duration(30 * DAY)

    def __post_init__(self) -> None:
        if self.timeout <= 0:
            raise ValueError("timeout must be more than zero")


def peer_settings(home: Home) -> PeerSettings:
    """Read `[peers]` from the settings file and the environment."""
    return load_section(home, "peers", PeerSettings)
