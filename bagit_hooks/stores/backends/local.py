"""Folders and archive files on this machine's disks and mounts. A place is an absolute path."""

import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from pathlib import Path

from bagit_hooks import reading as bags
from bagit_hooks.causes import Cause, because
from bagit_hooks.packages.volumes import split_volume
from bagit_hooks.reading.orders import Fetched, OnBytes, Reading
from bagit_hooks.reading.paths import is_mounted, locate
from bagit_hooks.stores.backends import Backend, OnUnlisted, ReadAgain, backend_for
from bagit_hooks.stores.mounts import mount_of, mounts_within, resolve_promptly
from bagit_hooks.stores.settings import Stores
from bagit_hooks.stores.writing import Writer
from icat_plugin.base.errors import InconclusiveError, NotFoundError
from icat_plugin.base.home import Home


class LocalBackend(Backend):
    """Storage that is read through the file system."""

    def spell(self, given: str) -> str:
        """The absolute path, with every link resolved."""
        return os.path.realpath(os.path.expanduser(given))

    def spell_setting(self, given: str, settings_folder: Path) -> str:
        """A relative path starts at the settings file. Links stay, as it may name the store."""
        return str(settings_folder / os.path.expanduser(given))

    def spell_store(self, path: str) -> str:
        """As `spell`, but a network mount is given only a moment to answer."""
        return resolve_promptly(os.path.expanduser(path))

    def require(self, given: str) -> str:
        """Spell a path, and raise unless something is there."""
        place = self.spell(given)
        try:
            # An empty path, as from a variable that is not set, is not the working directory.
            os.lstat(place if given else "")
        except (FileNotFoundError, NotADirectoryError):
            raise NotFoundError(f"There is nothing at {given}.", "Check the path.") from None
        except OSError as error:
            raise InconclusiveError(
                f"{given} could not be read: {error.strerror}.",
                "Check the permissions, the mount and the disk, then try again.",
            ) from None
        return place

    def locate(self, place: str) -> str:
        """The path in the Unicode form that the file system has now."""
        return locate(place)

    def name(self, place: str, root: str) -> str:
        """The path below `root`, less any archive's extension."""
        name = super().name(place, "")
        return os.path.relpath(os.path.join(os.path.dirname(place), name), root) if root else name

    def find(self, home: Home, root: str, on_unlisted: OnUnlisted) -> Iterable[str]:
        """Walk the folder for bags, archives of bags, and the folders of `stores.folders`."""
        return self.search(home, root, on_unlisted, None)

    def search(
        self,
        home: Home,
        root: str,
        on_unlisted: OnUnlisted,
        on_skipped: OnUnlisted | None,
        is_known: Callable[[str], bool] = lambda _: False,
    ) -> Iterable[str]:
        """Walk the folder, and tell what is passed over."""
        found = bags.find_bags(
            Path(root),
            on_unreadable=lambda at, why: on_unlisted(str(at), why),
            on_skipped=(lambda at, why: on_skipped(str(at), why)) if on_skipped else None,
            folder_stores=Stores(home).folder_stores,
            is_known=is_known,
        )
        return map(str, found)

    def expected_bytes(self, home: Home, place: str) -> int:
        """The size that the archive has, or that the bag states."""
        return bags.expected_bytes(Path(place))

    def find_others(
        self, home: Home, root: str, on_unlisted: OnUnlisted, is_known: Callable[[str], bool]
    ) -> Iterable[str]:
        """Walk the folder, but list no package that is known."""
        return self.search(home, root, on_unlisted, None, is_known)

    def file_states(self, home: Home, place: str, on_bytes: OnBytes) -> Iterator[object]:
        """Each path with its size and times. The registration tells of what cannot be read."""
        for path in _paths(place):
            on_bytes(0)
            with suppress(OSError):
                status = os.lstat(path)
                # A copy may set the time of modification as it likes, but not the time of change.
                yield path, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def is_empty(self, home: Home, root: str) -> bool:
        """Whether the folder has no entry, as a mount point with nothing mounted has none."""
        with os.scandir(root) as entries:
            return next(entries, None) is None

    def fetch(self, home: Home, place: str, on_bytes: OnBytes) -> AbstractContextManager[Fetched]:
        """The path itself: nothing is copied."""
        return nullcontext(Fetched(Path(locate(place))))

    def medium(self, root: str) -> str:
        """The mount point."""
        return mount_of(root).path

    def seeks(self, root: str) -> bool:
        """Whether the kernel says that the disk spins."""
        return mount_of(root).spins

    def call_seconds(self, home: Home, place: str) -> float:
        """The quickest of a few opens, which a network file system never answers by itself."""
        times = []
        for _ in range(3):
            started = time.perf_counter()
            with suppress(OSError):
                os.close(os.open(os.path.dirname(place), os.O_RDONLY | os.O_DIRECTORY))
            times.append(time.perf_counter() - started)
        return min(times)

    def cross_check(
        self, home: Home, place: str, bag: bags.BagReading, reading: Reading, again: ReadAgain
    ) -> Reading:
        """Compare an AIP with its METS file, and with its pointer file if the service has one."""
        if not bag.mets_path:
            return reading
        from bagit_hooks.archivematica.crosscheck import ask_about_file, cross_checked

        return cross_checked(place, bag, reading, again, partial(ask_about_file, home, place))

    def is_present(self, home: Home, place: str, *, or_link: bool = False) -> bool:
        """Whether the path exists, which the file system can always tell."""
        return os.path.lexists(place) if or_link else os.path.exists(locate(place))

    def why_absent(self, error: NotFoundError) -> str:
        """Nothing: the path says it all."""
        return ""

    def why_unreachable(self, home: Home, place: str, root: str) -> Cause | None:
        """Name the store, or the folder that a link leads into, if it seems not to be mounted."""
        if not os.path.isdir(locate(root)):
            return because("store-absent", root=root)
        if (folder := _linked_folder(place)) and not is_mounted(folder):
            return because("link-target-absent", folder=folder)
        return None

    def identity(self, home: Home, place: str) -> str:
        """The device and inode, which links, hard links and bind mounts share."""
        try:
            found = os.stat(locate(place))
        except (FileNotFoundError, NotADirectoryError):
            raise NotFoundError(f"There is nothing at {place}.") from None
        except OSError as error:
            raise InconclusiveError(f"{place} could not be read: {error.strerror}.") from None
        return f"inode {found.st_dev}:{found.st_ino}"

    def writer(self, home: Home, place: str, root: str) -> Writer | None:
        """One that renames synced drafts into place."""
        from bagit_hooks.stores.local_writer import LocalWriter

        return LocalWriter(home.files, place, root)

    def shares_storage(self, home: Home, place: str, other: str) -> bool:
        """Whether they are one file or folder, or share a part by a hard link or a mount."""
        label, path = split_volume(other)
        if label:
            return path == place
        if self.identity(home, place) == backend_for(other).identity(home, other):
            return True
        if backend_for(other) is self:
            folders = locate(place), locate(other)
            with suppress(OSError):
                return _has_mounted_part(*folders) or _has_linked_file(*folders)
        return False

    def folder_identity(self, home: Home, place: str) -> str:
        """The device and inode of the parent. A restart may change them, which only adds doubt."""
        with suppress(OSError):
            found = os.stat(locate(os.path.dirname(place)))
            return f"{found.st_dev}:{found.st_ino}"
        return ""

    def looks_unmounted(self, home: Home, root: str) -> bool:
        """Whether the folder is empty, and is not itself the top of a mounted file system."""
        with suppress(OSError):
            return not is_mounted(locate(root)) and not os.path.ismount(root)
        return True


def _paths(place: str) -> Iterator[str]:
    yield from map(str, bags.stored_parts(place))
    for folder, folders, files in os.walk(place):
        yield from (os.path.join(folder, name) for name in folders + files)


def _has_mounted_part(folder: str, other: str) -> bool:
    for below in {*mounts_within(folder), *mounts_within(other)}:
        with suppress(OSError):
            if os.path.samefile(folder + below, other + below):
                return True
    return False


def _has_linked_file(folder: str, other: str) -> bool:
    """Empty files are left out: they have no bytes to lose, and tools often link them all."""
    if os.stat(folder).st_dev != os.stat(other).st_dev:
        return False
    waiting = [""]
    while waiting:
        below = waiting.pop()
        with os.scandir(folder + below) as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False):
                    waiting.append(f"{below}/{entry.name}")
                elif (own := entry.stat(follow_symlinks=False)).st_nlink > 1 and own.st_size:
                    with suppress(OSError):
                        if os.path.samestat(own, os.lstat(locate(f"{other}{below}/{entry.name}"))):
                            return True
    return False


def _linked_folder(place: str) -> str:
    """Where the package really lay, if the store holds only a link to it."""
    return os.path.dirname(os.path.realpath(place)) if os.path.islink(place) else ""


BACKEND = LocalBackend()
