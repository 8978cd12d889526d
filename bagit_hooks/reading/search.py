"""Find the packages under a folder, broken ones included, and say what else lies there."""

import contextlib
import os
import re
import stat
from collections.abc import Callable, Collection, Container, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from bagit_hooks.reading import names
from bagit_hooks.reading.archives import formats
from bagit_hooks.reading.archives.decompression import TAR_DECOMPRESSORS, decompressed
from bagit_hooks.reading.archives.members import BadArchiveError, UnsupportedError
from bagit_hooks.reading.archives.split import is_further_part, parts_of
from bagit_hooks.reading.paths import is_mounted
from bagit_hooks.reading.results import UnreadableError
from bagit_hooks.reading.small_files import FILE_FLAGS
from bagit_hooks.reading.storage import cannot_open, reason_for, unreadable
from icat_plugin.base.text import counted

# Told a path, and a reason.
OnPath = Callable[[Path, str], object]

# Archivematica ends a package's name with its UUID, and gives an encrypted one no extension.
_PACKAGE_NAME = re.compile(f".*-{names.UUID_PATTERN}")
_ENCRYPTED_SUFFIX = re.compile(r"\.(?:gpg|pgp)\Z", re.IGNORECASE)
_OXUM = re.compile(rb"^payload-oxum[ \t]*:[ \t]*([0-9]{1,20})\.", re.IGNORECASE | re.MULTILINE)
_OXUM_SEARCH_BYTES = 64 << 10
# A whole block of bzip2 fits in this.
_SAMPLE_BYTES = 1 << 20
_SIGN_OF_A_BAG = re.compile(rb"bagit\.txt|manifest-\w+\.txt")
_TAR_PAYLOAD = re.compile(rb"(?:^|\0)(?:\./)?(?:[^/\0]+/)?data/")
_BINS = re.compile(
    r"[#@.]recycle|\$recycle\.bin|(?-i:RECYCLE[RD])|\.recycle_?bin|\.?@recycle\.bin|\.trash(?:es|-\d+)?"
    r"|network trash folder",
    re.IGNORECASE,
)
_SNAPSHOTS = re.compile(
    r"[#.~]snapshots?|\.snap|\.zfs|\.ckpt|@recently-snapshot|@sharesnap|\.stversions|lost\+found"
    r"|@GMT-[-.\d]+",
    re.IGNORECASE,
)
# What a system keeps about files, which is never a holding.
_SYSTEM_FOLDERS = re.compile(
    r"@eaDir|__MACOSX|\.AppleDouble|\.@__thumb|\.fseventsd|\.Spotlight-V100|\.TemporaryItems"
    r"|System Volume Information"
)
_COMPANIONS = re.compile(
    rf"pointer\.{names.UUID_PATTERN}\.xml|.+\.(?:md5|sha\d+)(?:sum)?", re.IGNORECASE
)
_UNFINISHED = (".part", ".partial", ".filepart", ".tmp", ".crdownload")
_BEING_COPIED = "Its name says that it is still being copied."
_LOOSE_FILE = "It is a loose file, and not an archive of a bag."


class Listing(NamedTuple):
    """What is in a folder that is no package: where to look next, and what is passed over."""

    # Each with whether it is a folder to search, and not a package.
    found: list[tuple[Path, bool]]
    skipped: list[tuple[str, str]]


def find_bags(
    path: str | os.PathLike[str],
    *,
    on_unreadable: OnPath | None = None,
    on_skipped: OnPath | None = None,
    folder_stores: Container[str] = (),
    is_known: Callable[[str], bool] = lambda _: False,
) -> Iterator[Path]:
    """`path` itself if it is a file or a bag, else whatever under it looks like a bag, sorted.

    A folder that cannot be listed goes to `on_unreadable` with the reason, or else is an error.
    In the end `on_skipped` hears of all else that might be a holding. Each folder directly under
    one of the `folder_stores` is a package, bag or not. What `is_known` is left out, unlisted.
    """
    top = Path(path)
    try:
        is_folder = stat.S_ISDIR(top.stat().st_mode)
    except OSError as error:
        raise cannot_open(top, error) from None
    is_package = str(top.parent) in folder_stores and str(top) not in folder_stores

    def list_folder(folder: Path) -> Listing | None:
        return _listing(folder, str(folder) in folder_stores)

    is_folder = is_folder and not is_package
    yield from walk(top, is_folder, list_folder, on_unreadable, on_skipped, is_known)


def walk(
    top: Path,
    is_folder: bool,
    list_folder: Callable[[Path], Listing | None],
    on_unreadable: OnPath | None = None,
    on_skipped: OnPath | None = None,
    is_known: Callable[[str], bool] = lambda _: False,
) -> Iterator[Path]:
    """As `find_bags`, in any storage. `list_folder` gives None for a package."""
    waiting = [(top, is_folder)]
    skipped: dict[Path, list[tuple[str, str]]] = {}
    with_packages = {top}
    while waiting:
        place, is_folder = waiting.pop()
        if is_known(str(place)):
            continue
        try:
            listing = list_folder(place) if is_folder else None
        except OSError as error:
            if on_unreadable is None:
                raise unreadable(place, reason_for(error)) from None
            on_unreadable(place, reason_for(error))
            continue
        if listing is None:
            if on_skipped:
                with_packages.update(place.parents)
            yield place
        else:
            waiting += sorted(listing.found, key=lambda found: found[0].name, reverse=True)
            if on_skipped and listing.skipped:
                skipped[place] = listing.skipped
    if on_skipped:
        for place, reason in sorted(_grouped(skipped, with_packages)):
            on_skipped(place, reason)


def _grouped(
    skipped: dict[Path, list[tuple[str, str]]], with_packages: set[Path]
) -> Iterator[tuple[Path, str]]:
    """What was skipped, with the reasons.

    The loose files of a folder with no package in it make one line, for that folder.
    """
    loose: dict[Path, int] = {}
    for folder, passed in skipped.items():
        outermost = folder
        while folder not in with_packages and outermost.parent not in with_packages:
            outermost = outermost.parent
        for name, reason in passed:
            if reason is _LOOSE_FILE and folder not in with_packages:
                loose[outermost] = loose.get(outermost, 0) + 1
            else:
                yield folder / name, reason
    for folder, files in loose.items():
        what = f"It is a folder with {counted(files, 'file')} and no bag."
        yield folder, f"{what} `icat register --folder` protects it as it is."


def _listing(folder: Path, holds_folders: bool) -> Listing | None:
    """Sort what a folder holds into packages, folders to search, and the rest. None for a bag."""
    with os.scandir(folder) as scan:
        entries = list(scan)
    inside = {entry.name for entry in entries}
    if is_bag_folder(folder.name, inside, holds_folders):
        return None
    listing = Listing([], [])
    for entry in entries:
        path = folder / entry.name
        if is_no_holding(entry.name):
            continue
        if entry.is_dir(follow_symlinks=False):
            if reason := _why_not_entered(path, holds_folders):
                listing.skipped.append((entry.name, reason))
            else:
                listing.found.append((path, not holds_folders))
        elif _looks_like_an_archive(entry) or _is_link_to_a_bag(entry):
            listing.found.append((path, False))
        elif reason := _why_no_package(entry):
            listing.skipped.append((entry.name, reason))
    _drop_known_parts(listing)
    return None if is_remnant(inside, listing, holds_folders) else listing


def is_bag_folder(name: str, inside: Collection[str], holds_folders: bool) -> bool:
    """Whether a folder with these names in it is a bag, perhaps a broken one."""
    if names.DECLARATION in inside:
        return True
    has_payload = names.PAYLOAD_FOLDER in inside and not holds_folders
    return has_payload and bool(_signs(inside) or _PACKAGE_NAME.fullmatch(name))


def is_remnant(inside: Collection[str], listing: Listing, holds_folders: bool) -> bool:
    """Whether tag files are all that is left of a bag. They must not hide the bags beside them."""
    return not listing.found and not holds_folders and _signs(inside) > 1


def _signs(inside: Collection[str]) -> int:
    return sum(1 for name in inside if names.manifest_algorithm(name) or name in names.INFO_FILES)


def is_no_holding(name: str) -> bool:
    """Whether the name is that of something that a repair or a system keeps for itself."""
    is_of_a_system = names.clutter_maker(name) or _SYSTEM_FOLDERS.fullmatch(name)
    return name == names.REPAIR_FOLDER or bool(is_of_a_system)


def is_named_as_archive(name: str) -> bool:
    """Whether a file's name alone shows an archive, or the first part of one."""
    part, is_packed = formats.numbered_part(name), formats.has_archive_extension
    is_plain = is_packed(_ENCRYPTED_SUFFIX.sub("", name)) or _PACKAGE_NAME.fullmatch(name)
    return bool(is_plain or (part and part.is_first and not name.endswith(_UNFINISHED)))


def why_not_by_name(name: str) -> str:
    """Why a file that is not named as an archive is passed over. Empty if it is no holding."""
    if name.endswith(_UNFINISHED):
        return _BEING_COPIED
    return "" if _COMPANIONS.fullmatch(name) else _LOOSE_FILE


def _drop_known_parts(listing: Listing) -> None:
    """Take the further parts of split archives out of what was skipped.

    The further parts of a split archive are read with it.
    """
    if all(reason is _LOOSE_FILE for _, reason in listing.skipped):
        return
    parts = {part.name for path, _ in listing.found for part in stored_parts(path)}
    listing.skipped[:] = [one for one in listing.skipped if one[0] not in parts]


def why_never_entered(name: str) -> str:
    """Why a folder of this name is not searched, or nothing if it is."""
    if _BINS.fullmatch(name):
        return "It is a recycle bin, which holds only deleted files."
    if _SNAPSHOTS.fullmatch(name):
        return "It holds copies that the file system keeps for itself."
    return ""


def _why_not_entered(folder: Path, is_package: bool) -> str:
    if reason := why_never_entered(folder.name):
        return reason
    # One that cannot be listed is taken, so that its registration says why.
    with contextlib.suppress(OSError):
        if is_package and not is_mounted(folder):
            return "It is an empty folder. If it is a mount point, nothing is mounted there."
    return ""


def _why_no_package(entry: os.DirEntry[str]) -> str:
    """Why a file or a link is skipped. Empty for what cannot be a holding."""
    if entry.is_symlink():
        return "It is a link that does not lead straight to a bag, so it was not followed."
    if not entry.is_file() or _COMPANIONS.fullmatch(entry.name):
        return ""
    if is_further_part(Path(entry.path)):
        return "It is a part of a split archive, and an earlier part or the last one is absent."
    if entry.name.endswith(_UNFINISHED):
        return _BEING_COPIED
    start = _start_of(entry.path, formats.TAR_BLOCK)
    if name := formats.unread_format(start):
        return f"It is packed with {name}, which ICAT cannot read."
    if formats.is_openpgp(start):
        return "It is encrypted with OpenPGP (GPG)."
    return _LOOSE_FILE


def _looks_like_an_archive(entry: os.DirEntry[str]) -> bool:
    """Whether a file should be read as the archive of a bag.

    By its name, since a damaged one shows nothing else, and a .docx is a zip too.
    """
    if formats.has_archive_extension(_ENCRYPTED_SUFFIX.sub("", entry.name)):
        return not os.path.isdir(entry)
    if is_further_part(Path(entry.path)) or entry.name.endswith(_UNFINISHED):
        return False
    part = formats.numbered_part(entry.name)
    if (part and part.is_first) or _PACKAGE_NAME.fullmatch(entry.name):
        return os.path.isfile(entry)
    container = formats.container_of(_start_of(entry.path, formats.TAR_BLOCK))
    if container == formats.UNKNOWN:
        return False
    return "." not in entry.name or _shows_a_bag(entry.path, container)


def _shows_a_bag(path: str, container: str) -> bool:
    """Whether a glance at an archive with a name like `example.edu.item7` shows a bag in it."""
    if container == "7z":
        return True
    sample = _start_of(path, _SAMPLE_BYTES)
    if container == "zip":
        return any(map(_SIGN_OF_A_BAG.search, (sample, _start_of(path, -_SAMPLE_BYTES))))
    if container in TAR_DECOMPRESSORS:
        chunks, sample = decompressed([sample], TAR_DECOMPRESSORS[container]), b""
        with contextlib.suppress(BadArchiveError, UnsupportedError, MemoryError):
            for chunk in islice(chunks, 4):
                sample += chunk
    has_sign = _SIGN_OF_A_BAG.search(sample) or _TAR_PAYLOAD.search(sample)
    return formats.is_tar_header(sample) and has_sign is not None


def _is_link_to_a_bag(entry: os.DirEntry[str]) -> bool:
    """Whether it is a link that leads straight to a bag.

    A link to any other folder is not followed, so a search cannot loop or wander off.
    """
    return entry.is_symlink() and os.path.lexists(os.path.join(entry.path, names.DECLARATION))


def expected_bytes(path: str | os.PathLike[str]) -> int:
    """About how many stored bytes a read will report. It is only for showing progress."""
    if not os.path.isdir(path):
        return sum(map(_size_of, stored_parts(path)))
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


def stored_parts(path: str | os.PathLike[str]) -> list[Path]:
    """All that holds the package at a path: the path itself, or the parts of a split archive."""
    try:
        return parts_of(Path(path)).paths if os.path.isfile(path) else [Path(path)]
    except UnreadableError:
        return [Path(path)]


def _size_of(path: str | os.PathLike[str]) -> int:
    try:
        return os.stat(path).st_size
    except OSError:
        return 0


def _start_of(path: str, count: int) -> bytes:
    """The first bytes of a regular file, or for a negative count the last. Empty if unreadable."""
    with contextlib.suppress(OSError):
        if stat.S_ISREG(os.lstat(path).st_mode):
            with open(os.open(path, FILE_FLAGS), "rb", buffering=0) as file:
                if count < 0:
                    file.seek(max(file.seek(0, os.SEEK_END) + count, 0))
                return file.read(abs(count)) or b""
    return b""
