"""Hold a download on disk, for the formats that cannot be read as they arrive."""

import fcntl
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from icat_plugin.errors import InconclusiveError
from icat_plugin.units import format_size

_PREFIX = "icat-download-"
# Left free, so that a download cannot starve the catalog or another program of space.
_RESERVE = 64 << 20
_CHECK_EVERY = 16 << 20


def spool_folder(configured: Path | None) -> Path:
    return configured or Path(tempfile.gettempdir())


@contextmanager
def spooled(folder: Path, chunks: Iterable[bytes], expected: int) -> Iterator[Path]:
    """A file that only this user can read, since it may hold a decrypted package."""
    folder.mkdir(parents=True, exist_ok=True)
    _remove_leftovers(folder)
    _check_space(folder, expected)
    descriptor, name = tempfile.mkstemp(dir=folder, prefix=_PREFIX)
    with open(descriptor, "wb") as file, ExitStack() as while_locked:
        # Once the lock has gone, another download may take the file for a leftover.
        while_locked.callback(Path(name).unlink, missing_ok=True)
        fcntl.flock(file, fcntl.LOCK_EX)
        checked = 0
        for chunk in chunks:
            file.write(chunk)
            # Other downloads share the space, and the expected size is the service's word.
            if file.tell() - checked > _CHECK_EVERY:
                checked = file.tell()
                _check_space(folder, max(expected - checked, 0))
        file.flush()
        yield Path(name)


def _check_space(folder: Path, needed: int) -> None:
    free = shutil.disk_usage(folder).free
    if free < needed + _RESERVE:
        raise InconclusiveError(
            f"The download needs {format_size(needed + _RESERVE)} of free space in {folder}, "
            f"which has {format_size(free)}.",
            "Free some, or name a larger folder in archivematica.spool.",
        )


def _remove_leftovers(folder: Path) -> None:
    """A killed process leaves its file, but not its lock. An empty one may not be locked yet."""
    for path in folder.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            if path.lstat().st_size and path.is_file():
                with path.open("rb") as file:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    path.unlink()
