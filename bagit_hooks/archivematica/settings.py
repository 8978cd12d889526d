"""The [archivematica] table."""

import re
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from icat_plugin.base.home import Home
from icat_plugin.base.network import is_plain_address
from icat_plugin.base.settings import Secret, Section, load_section
from icat_plugin.base.times import DAY, HOUR
from icat_plugin.base.units import Duration

_AN_HOUR = Duration(HOUR)
_SIX_HOURS = Duration.parse("6h")
_A_DAY = Duration(DAY)
# Anything else would be refused by the HTTP library, in an error that quotes the whole header.
_FITS_IN_A_HEADER = re.compile("[!-~]*")


class Mount(NamedTuple):
    """A folder as the service names it, and the same folder on this machine."""

    theirs: PurePosixPath
    ours: Path

    @classmethod
    def parse(cls, text: str) -> "Mount":
        """Read "/path" or "/theirs = /ours". Raises ValueError for anything else."""
        theirs, _, ours = map(str.strip, text.partition("="))
        mount = cls(PurePosixPath(theirs), Path(ours or theirs))
        if not (mount.theirs.is_absolute() and mount.ours.is_absolute()):
            raise ValueError(f'each of the mounts is "/path" or "/theirs = /ours", not {text!r}')
        return mount


class ArchivematicaSettings(Section, frozen=True):
    """How to reach the Storage Service and its stores, and how often to sync."""

    url: str = ""
    """The address of the Storage Service."""
    user: str = ""
    """An account at the service. It needs only to read."""
    api_key: Secret | None = None
    """That account's API key."""
    ca_file: Path | None = None
    """A PEM file of further certificate authorities to trust for the service."""
    mounts: tuple[str, ...] = ()
    """The service's folders that are mounted on this machine, each as `/path` or `/theirs =
    /ours`."""
    download: bool = True
    """Whether ICAT may download the packages that it cannot read from a mount."""
    spool: Path | None = None
    """The folder that holds a downloaded 7z, decrypted, while ICAT reads it. It needs room for the
    largest package, times the reads that run at once. Default: the system's temporary folder."""
    timeout: Duration = _AN_HOUR
    """How long a download may be silent. Other calls get at most two minutes."""
    sync_interval: Duration = _AN_HOUR
    """The time between scheduled syncs. 0 turns them off."""
    recent: Duration = _SIX_HOURS
    """For this long after a package's audit, a report from the `fixity` command starts no other."""
    stuck_after: Duration = _A_DAY
    """How long a package may stay half stored, moved or recovered before that is a concern."""

    def __post_init__(self) -> None:
        if self.url and not is_plain_address(self.url):
            raise ValueError(
                "url must look like https://storage.example.org:8000, with no password or query"
            )
        if not _FITS_IN_A_HEADER.fullmatch(self.user + self.key):
            raise ValueError("user and api_key must be ASCII, with no spaces")
        if not self.timeout:
            raise ValueError("timeout must be more than zero")
        if not self.mounted and not self.download:
            raise ValueError("with download = false, name the stores in mounts")

    @property
    def key(self) -> str:
        """The API key in the clear, or nothing if none is set."""
        return self.api_key.reveal().strip() if self.api_key else ""

    @property
    def address(self) -> str:
        """The service's root, though the API's own address was given."""
        return re.sub(r"(/api(/v2(/file)?)?)?/*$", "", self.url)

    @property
    def mounted(self) -> list[Mount]:
        """The mounts, parsed, with the innermost first."""
        return sorted(map(Mount.parse, self.mounts), key=lambda mount: -len(mount.theirs.parts))


def load_settings(home: Home) -> ArchivematicaSettings:
    """Read [archivematica] from the settings file and the environment."""
    return load_section(home, "archivematica", ArchivematicaSettings)
