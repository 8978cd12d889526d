"""The machine: disk space, the right to write, and the clock."""

import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from icat_admin.checks import Diagnosis, good, problem, warning
from icat_plugin.base.errors import InconclusiveError, NotFoundError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.times import format_local
from icat_plugin.base.units import format_duration, format_size
from icat_plugin.origin import Origin

_TOO_LITTLE_BYTES = 100 * 10**6
_LITTLE_BYTES = 2 * 10**9
_CLOCK_TOLERANCE_SECONDS = 300


def check(home: Home) -> Iterator[Diagnosis]:
    """Whether the home and the temporary folder have room, and the clock is plausible."""
    yield _space("The home", home.path)
    yield _space("The folder for temporary files", Path(tempfile.gettempdir()))
    yield _clock(home, time.time())


def _space(what: str, folder: Path) -> Diagnosis:
    existing = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    if not os.access(existing, os.W_OK):
        hint = "Run ICAT as the user who owns it, or mend the permissions."
        return problem("disk", UsageError(f"{what}, {folder}, cannot be written to.", hint))
    free = shutil.disk_usage(existing).free
    message, hint = f"{what}, {folder}, has {format_size(free)} free.", "Free or add some space."
    if free < _TOO_LITTLE_BYTES:
        return problem("disk", InconclusiveError(message, hint))
    return warning("disk", message, hint) if free < _LITTLE_BYTES else good("disk", message)


def _clock(home: Home, now: float) -> Diagnosis:
    reading = format_local(now)
    try:
        with Origin.open(home) as origin:
            sealed = origin.sealed_at
    except NotFoundError:
        return good("clock", f"It is {reading}. Stores' hours are in this time zone.")
    if sealed - now > _CLOCK_TOLERANCE_SECONDS:
        message = f"It is {reading}, {format_duration(sealed - now)} before the last seal."
        hint = "The clock is wrong now, or was then. Turn on time synchronisation (NTP)."
        return problem("clock", UsageError(message, hint))
    return good("clock", f"It is {reading}, which is not before the last seal.")
