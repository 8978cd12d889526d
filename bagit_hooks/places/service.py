"""What the rest of the package code needs of Archivematica. Its modules are slow to import."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from msgspec.structs import replace

from bagit_hooks.packages.findings import Verdict
from bagit_hooks.places.orders import Facts, OnBytes, Reading
from bagit_hooks.places.paths import SERVICE_PREFIX, is_path
from icat_plugin.errors import IcatError
from icat_plugin.home import Home


@dataclass(frozen=True)
class Fetched:
    """A package's bytes.

    A tar that is generated on request differs each time, so it gets no whole-file digest. The
    bytes of a spooled download have been counted already.
    """

    content: Path | Iterable[bytes]
    is_generated: bool = False
    is_spooled: bool = False


def fetch(home: Home, place: str, on_bytes: OnBytes) -> AbstractContextManager[Fetched]:
    from bagit_hooks.archivematica import source

    return source.fetch(home, place.removeprefix(SERVICE_PREFIX), on_bytes)


def reported_change(home: Home, place: str, verdict: Verdict) -> str:
    """The reingest or deletion that the service reports, if any. Its silence excuses nothing."""
    if is_path(place):
        return ""
    from bagit_hooks.archivematica import source

    try:
        return source.reported_change(home, place.removeprefix(SERVICE_PREFIX), verdict)
    except IcatError:
        return ""


def cross_checked(
    home: Home, place: str, mets: BinaryIO | None, reading: Reading, on_bytes: OnBytes
) -> Facts:
    """The reading's facts, with what a comparison with the AIP's METS and pointer files adds."""
    from bagit_hooks.archivematica import crosscheck

    warnings = list(reading.facts.warnings)
    found = crosscheck.disagreements(home, place, mets, reading, on_bytes, warnings.append)
    return replace(reading.facts, disagreements=tuple(found), warnings=tuple(warnings))
