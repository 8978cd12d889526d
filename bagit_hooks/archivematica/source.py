"""Get the bytes of a package that the service holds: from a mount, or as a download."""

import os
import shutil
import stat
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import chain
from pathlib import Path, PurePosixPath

from bagit_hooks.archivematica.client import Body, connect
from bagit_hooks.archivematica.records import ServiceRecord, is_filed_under
from bagit_hooks.archivematica.settings import Mount, load_settings
from bagit_hooks.causes import Cause, CodedError
from bagit_hooks.reading.archives import formats
from bagit_hooks.reading.archives.formats import TAR_BLOCK, is_openpgp
from bagit_hooks.reading.orders import Fetched, OnBytes
from bagit_hooks.reading.paths import is_mounted
from bagit_hooks.reading.results import reported
from icat_plugin.base.errors import InconclusiveError, NotFoundError
from icat_plugin.base.files import DISK
from icat_plugin.base.home import Home
from icat_plugin.base.units import format_size


def mounted_path(mounts: list[Mount], record: ServiceRecord) -> Path | None:
    """The package's path on this machine.

    None if the package lies outside the mounts, or only the service can decrypt it.

    A package that should be in a mount is never sought elsewhere: a download could be anything.
    """
    theirs = PurePosixPath(record.current_full_path)
    mount = next((mount for mount in mounts if theirs.is_relative_to(mount.theirs)), None)
    if mount is None:
        return None
    inner = theirs.relative_to(mount.theirs)
    # Else the service could pass off a master as its lost replica, or have any file read.
    is_own = is_filed_under(record.uuid, str(theirs))
    if not is_own or ".." in inner.parts or "\0" in str(inner):
        raise InconclusiveError(
            f"The Storage Service puts the package at {theirs}, which is not a path of its own.",
            "Find out who changed the service's database.",
        )
    path = mount.ours / inner
    try:
        is_file = stat.S_ISREG(path.stat().st_mode)
    except (FileNotFoundError, NotADirectoryError):
        raise _absence(mount, path, record) from None
    return None if is_file and record.encrypted and _is_ciphertext(path) else path


def path_in_mounts(home: Home, uuid: str) -> Path | None:
    """Ask the service where a package lies, and give its path if it can be read in a mount."""
    settings = load_settings(home)
    record = connect(settings).record(uuid)
    return mounted_path(settings.mounted, record) if record else None


def _absence(mount: Mount, path: Path, record: ServiceRecord) -> InconclusiveError | NotFoundError:
    # Each of the service's locations under a mount may be a file system of its own.
    location = Path(*path.parts[: -len(PurePosixPath(record.current_path).parts) or None])
    location = location if location.is_relative_to(mount.ours) else mount.ours
    if not is_mounted(location):
        return InconclusiveError(
            f"The store {location} is absent or empty.", "Mount it, or check archivematica.mounts."
        )
    if record.status == "MOVING":
        return InconclusiveError("The Storage Service is moving the package.", "Try again later.")
    return NotFoundError(f"The Storage Service lists the package, but {path} is not there.")


def _is_ciphertext(path: Path) -> bool:
    with path.open("rb") as file:
        return is_openpgp(file.read(TAR_BLOCK))


_PREFIX = "icat-download-"
# Left free, so that a download cannot starve the catalog or another program of space.
_RESERVE = 64 << 20
_CHECK_EVERY = 16 << 20


def spool_folder(configured: Path | None) -> Path:
    """Where downloads are kept while they are read: as set, or the temporary folder."""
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
    """Delete the downloads that no process is using.

    A killed process leaves its file, but not its lock. An empty one may not be locked yet.
    """
    for path in (folder / name for name in DISK.names(folder) if name.startswith(_PREFIX)):
        with suppress(OSError):
            if (found := DISK.status(path)) and found.st_size and stat.S_ISREG(found.st_mode):
                with DISK.lock(path, wait=False):
                    DISK.remove(path)


@contextmanager
def fetch(home: Home, uuid: str, on_bytes: OnBytes) -> Iterator[Fetched]:
    """Get a package's bytes, for as long as the block lasts.

    From the mounted store, or else by one download. Raises NotFoundError if it is gone.
    """
    settings = load_settings(home)
    record = connect(settings).record(uuid)
    if record is None:
        raise NotFoundError("The Storage Service no longer lists the package.")
    if record.is_deleted:
        raise NotFoundError("The Storage Service no longer holds the package.")
    if path := mounted_path(settings.mounted, record):
        yield Fetched(path)
        return
    if not settings.download:
        raise InconclusiveError(
            f"{record.current_full_path} is encrypted or in no mount, and downloads are off.",
            "Add its store to archivematica.mounts, or set archivematica.download = true.",
        )
    with connect(settings).download(record) as body:
        start = _start_of(body)
        _refuse_stump(start, body, record)
        chunks = chain([start], body.chunks)
        # The service's Content-Type does not tell formats apart.
        if formats.container_of(start) not in formats.INDEXED:
            yield Fetched(chunks, is_generated=not record.is_archive)
            return
        expected = body.length or record.size or 0
        with spooled(spool_folder(settings.spool), reported(chunks, on_bytes), expected) as path:
            yield Fetched(path, is_spooled=True)


def _start_of(body: Body) -> bytes:
    start = b""
    while len(start) < formats.TAR_BLOCK and (chunk := next(body.chunks, b"")):
        start += chunk
    return start


def _refuse_stump(start: bytes, body: Body, record: ServiceRecord) -> None:
    """Raise if the service has answered "OK" with too little to say anything of the package."""
    # What is gone from S3 is always called a tar. An empty 7z is a stored file that was emptied.
    if not start and "7z" not in body.media_type:
        raise CodedError(Cause("download-empty"))
    if len(start) < TAR_BLOCK and not record.is_archive:
        raise CodedError(Cause("download-incomplete"))
