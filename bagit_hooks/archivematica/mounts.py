"""Find a package in a store that is mounted on this machine."""

import stat
from pathlib import Path, PurePosixPath

from bagit_hooks.archivematica.records import Record
from bagit_hooks.archivematica.settings import Mount
from bagit_hooks.places.paths import is_mounted
from bagit_hooks.reading.archives.formats import TAR_BLOCK, is_openpgp
from icat_plugin.errors import InconclusiveError, NotFoundError


def mounted_path(mounts: list[Mount], record: Record) -> Path | None:
    """None if the package lies outside the mounts, or only the service can decrypt it.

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


def is_filed_under(uuid: str, path: str) -> bool:
    """The service spells a package's UUID out in its path, as eight folders."""
    return uuid.replace("-", "") in path.replace("/", "").replace("-", "")


def _absence(mount: Mount, path: Path, record: Record) -> InconclusiveError | NotFoundError:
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
