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
    """The site's name on its card. Default: as given to `icat init`."""
    url: str | None = None
    """The address at which other sites reach this one. Default: as given to `icat init`."""


class PeerSettings(Section, frozen=True):
    """The `[peers]` settings: how this site asks its peers, and what it allows its origins."""

    # As an origin.
    policy: str = "quorum"
    """The rule for how many verifiers must agree: `quorum`, `paper` or `module:function`."""
    liars: Annotated[int, Meta(ge=0)] | None = None
    """How many dishonest verifiers to allow for. Default: the most that is under a third of the
    verifiers."""
    timeout: Duration = Duration(10)
    """The deadline for one round of requests. A round carries about 1 MiB to each peer."""
    transfer_time: Duration = Duration(60)
    """How long one seal goes on sending snapshot records to peers that are behind, and then how
    long it sends them entries. The next seal continues from there."""
    ca_file: Path | None = None
    """A PEM file of further certificate authorities to trust for peers."""
    # As a verifier or preserver, for each origin.
    quota: Size = Size(50 * 10**9)
    """The disk space that each origin may use here."""
    requests_per_minute: Annotated[int, Meta(ge=1)] = 6000
    """How many requests each origin may send here."""
    silence: Duration = Duration(3 * DAY)
    """How long an origin may go without a seal before that raises an alert here."""
    scrub_interval: Duration = Duration(30 * DAY)
    """How often this site reads and checks all that it holds for others."""

    def __post_init__(self) -> None:
        if self.timeout <= 0:
            raise ValueError("timeout must be more than zero")


def peer_settings(home: Home) -> PeerSettings:
    """Read `[peers]` from the settings file and the environment."""
    return load_section(home, "peers", PeerSettings)
