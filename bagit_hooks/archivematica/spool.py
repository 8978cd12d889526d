"""Hold a download on disk, for the formats that cannot be read as they arrive."""

import os
import shutil
import stat
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from icat_plugin.errors import InconclusiveError
from icat_plugin.files import DISK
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
    DISK.ensure_folder(folder)
    _remove_leftovers(folder)
    _check_space(folder, expected)
    path = folder / f"{_PREFIX}{os.urandom(8).hex()}"
    with ExitStack() as stack:
        created = stack.enter_context(closing(DISK.open(path, write=True, new=True, private=True)))
        stack.callback(DISK.remove, path)
        stack.enter_context(DISK.lock(path))
        file = stack.enter_context(created.stream())
        checked = 0
        for chunk in chunks:
            file.write(chunk)
            # Other downloads share the space, and the expected size is the service's word.
            if file.tell() - checked > _CHECK_EVERY:
                checked = file.tell()
                _check_space(folder, max(expected - checked, 0))
        file.flush()
        yield path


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
    for path in (folder / name for name in DISK.names(folder) if name.startswith(_PREFIX)):
        with suppress(OSError):
            if (found := DISK.status(path)) and found.st_size and stat.S_ISREG(found.st_mode):
                with DISK.lock(path, wait=False):
                    DISK.remove(path)
