"""Find the bags under a folder, broken ones included, and tell their sizes."""

import contextlib
import os
import re
import stat
from collections.abc import Callable, Iterator
from pathlib import Path

from bagit_hooks.reading import names
from bagit_hooks.reading.archives import formats
from bagit_hooks.reading.small_files import FILE_FLAGS
from bagit_hooks.reading.storage import cannot_open, reason_for, unreadable

# Archivematica ends a package's name with its UUID, and gives an encrypted one no extension.
_PACKAGE_NAME = re.compile(f".*-{names.UUID_PATTERN}")
_ENCRYPTED_SUFFIX = re.compile(r"\.(?:gpg|pgp)\Z", re.IGNORECASE)
_OXUM = re.compile(rb"^payload-oxum[ \t]*:[ \t]*([0-9]{1,20})\.", re.IGNORECASE | re.MULTILINE)
_OXUM_SEARCH_BYTES = 64 << 10
# Copies that a file system or a file server keeps for itself, or that a repair has set aside.
_SYSTEM_FOLDERS = {"lost+found", ".snapshot", ".zfs", "@eaDir", "__MACOSX", names.REPAIR_FOLDER}


def find_bags(
    path: str | os.PathLike[str], *, on_unreadable: Callable[[Path, str], object] | None = None
) -> Iterator[Path]:
    """`path` itself if it is a file or a bag, else whatever under it looks like a bag, sorted.

    A folder that cannot be listed goes to `on_unreadable` with the reason, or else is an error.
    """
    top = Path(path)
    try:
        is_folder = stat.S_ISDIR(top.stat().st_mode)
    except OSError as error:
        raise cannot_open(top, error) from None
    waiting = [(top, is_folder)]
    while waiting:
        place, is_folder = waiting.pop()
        try:
            inside = _worth_a_look(place) if is_folder else None
        except OSError as error:
            if on_unreadable is None:
                raise unreadable(place, reason_for(error)) from None
            on_unreadable(place, reason_for(error))
            continue
        if inside is None:
            yield place
        else:
            waiting += sorted(inside, key=lambda found: found[0].name, reverse=True)


def _worth_a_look(folder: Path) -> list[tuple[Path, bool]] | None:
    """A folder's archives and subfolders, each with whether it is a folder; None for a bag."""
    with os.scandir(folder) as scan:
        entries = list(scan)
    inside = {entry.name for entry in entries}
    signs = sum(1 for name in inside if names.manifest_algorithm(name) or name in names.INFO_FILES)
    if names.DECLARATION in inside:
        return None
    if names.PAYLOAD_FOLDER in inside and (signs or _PACKAGE_NAME.fullmatch(folder.name)):
        return None
    found = []
    for entry in entries:
        if entry.name in _SYSTEM_FOLDERS or entry.name.startswith("._"):
            continue
        if entry.is_dir(follow_symlinks=False):
            found.append((folder / entry.name, True))
        elif _looks_like_an_archive(entry) or _is_link_to_a_bag(entry):
            found.append((folder / entry.name, False))
    # Tag files alone may be all that is left of a bag, but must not hide the bags beside them.
    return None if signs > 1 and not found else found


def _looks_like_an_archive(entry: os.DirEntry[str]) -> bool:
    """By its name, since a damaged one shows nothing else, and a .docx is a zip too."""
    if formats.has_archive_extension(_ENCRYPTED_SUFFIX.sub("", entry.name)):
        return not os.path.isdir(entry)
    if "." in entry.name or not entry.is_file(follow_symlinks=False):
        return _PACKAGE_NAME.fullmatch(entry.name) is not None and os.path.isfile(entry)
    start = _start_of(entry.path, formats.TAR_BLOCK)
    is_archive = formats.container_of(start) != formats.UNKNOWN
    return is_archive or _PACKAGE_NAME.fullmatch(entry.name) is not None


def _is_link_to_a_bag(entry: os.DirEntry[str]) -> bool:
    """A link to any other folder is not followed, so a search cannot loop or wander off."""
    return entry.is_symlink() and os.path.lexists(os.path.join(entry.path, names.DECLARATION))


def expected_bytes(path: str | os.PathLike[str]) -> int:
    """About how many stored bytes a read will report. It is only for showing progress."""
    if not os.path.isdir(path):
        return _size_of(path)
    for name in names.INFO_FILES:
        if oxum := _OXUM.search(_start_of(os.path.join(path, name), _OXUM_SEARCH_BYTES)):
            with contextlib.suppress(OSError), os.scandir(path) as entries:
                files = (entry for entry in entries if entry.is_file(follow_symlinks=False))
                return int(oxum[1]) + sum(map(_size_of, files))
    total, folders = 0, [os.fspath(path)]
    while folders:
        with contextlib.suppress(OSError), os.scandir(folders.pop()) as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False):
                    folders.append(entry.path)
                elif entry.is_file(follow_symlinks=False):
                    total += _size_of(entry)
    return total


def _size_of(path: str | os.PathLike[str]) -> int:
    try:
        return os.stat(path).st_size
    except OSError:
        return 0


def _start_of(path: str, count: int) -> bytes:
    """The first bytes of a regular file; none of anything else, or if it cannot be read."""
    with contextlib.suppress(OSError):
        if stat.S_ISREG(os.lstat(path).st_mode):
            with open(os.open(path, FILE_FLAGS), "rb", buffering=0) as file:
                return file.read(count) or b""
    return b""
