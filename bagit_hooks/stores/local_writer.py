"""Mend a copy on this machine's disks, by way of `Files`, following no link below the store.

Its work lies in `.icat-repair`, at the top of the store, or of the file system mounted within it:

    drafts/KEY/new      the right bytes, laid out as the copy is, until they are renamed into it
    drafts/KEY/begun    there from the first change to the copy until the repair is recorded
    TIME-RANDOM/PLACE   the old bytes, under their paths in the store. ICAT never removes these
"""

import errno
import hashlib
import os
import shutil
import stat
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from functools import cached_property
from itertools import chain
from pathlib import Path

from bagit_hooks.reading.archives.formats import numbered_part
from bagit_hooks.reading.digests import CHUNK_BYTES
from bagit_hooks.reading.names import REPAIR_FOLDER
from bagit_hooks.reading.paths import locate
from bagit_hooks.reading.results import encode_path
from bagit_hooks.stores.writing import Writer
from icat_plugin.base.errors import UsageError
from icat_plugin.base.files import File, Files

# How a file system says that it has no hard links, or none for a file of another owner.
_NO_LINKS = (errno.EPERM, errno.ENOTSUP, errno.EMLINK, errno.ENOSYS)
# How one says that it has no owners or permissions, or that these are not ours to give.
_NO_ACCESS_RULES = (errno.EPERM, errno.ENOTSUP, errno.EINVAL, errno.ENOSYS)


class LocalWriter(Writer):
    """Writes each file beside the copy, syncs it, and renames it into place."""

    def __init__(self, files: Files, place: str, root: str) -> None:
        self._files = files
        self._root, self._place = Path(locate(root)), Path(locate(place))
        self._staged: list[str] = []
        self._is_staging = False
        self._made_work_folder = False
        self._folders: set[Path] = set()
        self._unsynced: set[Path] = set()

    def check(self) -> None:
        """Refuse a link, another spelling of a name, and a folder that looks unmounted."""
        files, deepest = self._files, self._root
        if not self._is_in_store():
            raise UsageError(f"It does not lie within the store {self._root}.")
        if not files.exists(self._root):
            raise UsageError(f"The store {self._root} is not there.", "Mount it.")
        for path, found in self._along_the_way():
            if stat.S_ISLNK(found.st_mode):
                raise UsageError(
                    f"{path} is a symbolic link, which a repair does not follow.",
                    "If the copy has moved, record its real place with `icat move`.",
                )
            # Where case makes no difference, one folder has many names.
            if path.name not in files.names(path.parent):
                raise UsageError(f"{path} is stored under another spelling of its name.")
            deepest = path
        if deepest != self._place and not files.names(deepest) and not self.is_unfinished():
            raise UsageError(
                f"{deepest} is empty, as a mount point is when nothing is mounted.",
                f"Mount it. If it is the right disk, make the folder {deepest / REPAIR_FOLDER} "
                "to say so.",
            )
        if self._is_split():
            raise UsageError(
                "It is an archive in several parts, which cannot be replaced in one step.",
                "Copy all its parts from an intact copy by hand, and run `icat audit`.",
            )
        if self._base == self._place:
            raise UsageError(
                "It is a file system of its own, with no room beside it for the old bytes.",
                "Mend it by hand.",
            )

    def free_bytes(self) -> int | None:
        """What is free on the copy's file system, once the drafts of an earlier run are gone."""
        try:
            free = shutil.disk_usage(self._base).free
        except OSError:
            return None
        return free + sum(found.st_size for _, found in self._tree(self._new))

    def is_unfinished(self) -> bool:
        """Whether the mark of a begun repair is there."""
        return self._is_in_store() and self._files.exists(self._begun)

    def sync_unfinished(self) -> None:
        """Sync every folder of the old bytes, and then of the copy: any may have a new name."""
        if self.is_unfinished():
            for path, found in chain(
                self._tree(self._work), self._along_the_way(), self._tree(self._place)
            ):
                if stat.S_ISDIR(found.st_mode):
                    self._files.sync_folder(path)
            self._files.sync_folder(self._base)

    def is_marked_present(self) -> bool:
        """Whether the store has a repair folder, from an earlier repair or from a person."""
        return self._is_in_store() and self._files.exists(self._root / REPAIR_FOLDER)

    def stage(self, path: str, chunks: Iterable[bytes]) -> None:
        """Write and sync a draft, with the owner and permissions of the file that it replaces."""
        self._start()
        draft, old = self._new / _named(path), self._status(self._place / _named(path))
        self._make_folders(draft.parent)
        self._write(draft, chunks, old if old and stat.S_ISREG(old.st_mode) else None)
        self._staged.append(path)

    def stage_folder(self, path: str) -> None:
        """Make it among the drafts."""
        self._start()
        self._make_folders(self._new / _named(path))
        self._staged.append(path)

    def commit(self, set_aside: Sequence[str], *, whole: bool) -> str:
        """Keep the old bytes durably, and only then rename the drafts over them."""
        files = self._files
        self._start()
        if not files.exists(self._begun):
            files.open(self._begun, write=True, new=True).close()
        self._unsynced.add(self._drafts)
        targets = [self._place] if whole else [self._place / _named(p) for p in self._staged]
        planted = {path: self._inode(path) for path in (self._place / _named(p) for p in set_aside)}
        self._sync()
        for target in targets:
            self._make_way(target, is_for_folder=self._draft_of(target) in self._folders)
        self._sync()
        for target in targets:
            files.rename(self._draft_of(target), target)
            self._unsynced.add(target.parent)
        self._sync()
        # Last, since one may be the source of a file above, should this have to be run again.
        for path, inode in planted.items():
            if inode is not None and self._inode(path) == inode:
                self._move_aside(path)
        self._sync()
        return str(self._kept_as(self._place)) if files.exists(self._kept) else ""

    def clean_up(self, *, is_recorded: bool) -> None:
        """Remove this copy's drafts, and the folders that this leaves empty."""
        files = self._files
        self._remove_drafts()
        if is_recorded and files.exists(self._begun):
            files.remove(self._begun)
            files.sync_folder(self._drafts)
        folders = [self._drafts, self._drafts.parent, self._work]
        for folder in folders if self._made_work_folder else folders[:-1]:
            if files.exists(folder) and not files.is_link(folder) and not files.names(folder):
                files.remove(folder)

    @cached_property
    def _base(self) -> Path:
        """The highest folder in the store from which a file can be renamed into the copy."""
        base, device = self._root, self._folder_status(self._root).st_dev
        for path, found in self._along_the_way():
            if stat.S_ISDIR(found.st_mode) and found.st_dev != device:
                base, device = path, found.st_dev
        return base

    @cached_property
    def _model(self) -> os.stat_result:
        """The copy's folder, or the nearest above it. What is new gets its owner and access."""
        found = (status for _, status in self._along_the_way() if stat.S_ISDIR(status.st_mode))
        return [self._folder_status(self._root), *found][-1]

    @property
    def _work(self) -> Path:
        return self._base / REPAIR_FOLDER

    @cached_property
    def _drafts(self) -> Path:
        name = os.fsencode(self._place.relative_to(self._base))
        return self._work / "drafts" / hashlib.sha256(name).hexdigest()[:32]

    @property
    def _new(self) -> Path:
        return self._drafts / "new"

    @property
    def _begun(self) -> Path:
        return self._drafts / "begun"

    @cached_property
    def _kept(self) -> Path:
        moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        return self._work / f"{moment}-{os.urandom(4).hex()}"

    def _draft_of(self, path: Path) -> Path:
        return self._new / path.relative_to(self._place)

    def _kept_as(self, path: Path) -> Path:
        return self._kept / path.relative_to(self._base)

    def _is_in_store(self) -> bool:
        """Every other use of the store comes after this, which makes `Files` follow no link."""
        self._files.guard(self._root)
        return self._root in self._place.parents and ".." not in self._place.parts

    def _is_split(self) -> bool:
        place = self._place
        if place.suffix.lower() == ".zip":
            return any(self._files.exists(place.with_suffix(end)) for end in (".z01", ".Z01"))
        found = self._files.status(place)
        return bool(numbered_part(place.name)) and not (found and stat.S_ISDIR(found.st_mode))

    def _along_the_way(self) -> Iterator[tuple[Path, os.stat_result]]:
        """Each name from below the store's folder down to the place, as far as they exist."""
        path = self._root
        for name in self._place.relative_to(self._root).parts:
            path /= name
            if (found := self._files.status(path)) is None:
                return
            yield path, found
            if not stat.S_ISDIR(found.st_mode):
                return

    def _folder_status(self, folder: Path) -> os.stat_result:
        if found := self._files.status(folder):
            return found
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(folder))

    def _status(self, path: Path) -> os.stat_result | None:
        """None also for a name that lies beyond a link."""
        try:
            return self._files.status(path)
        except OSError as error:
            if error.errno != errno.ELOOP:
                raise
            return None

    def _inode(self, path: Path) -> int | None:
        found = self._status(path)
        return found and found.st_ino

    def _start(self) -> None:
        if not self._is_staging:
            self.check()
            self._made_work_folder = not self._files.exists(self._work)
            self._remove_drafts()
            self._make_folders(self._drafts)
            self._is_staging = True

    def _remove_drafts(self) -> None:
        for path, _ in reversed(list(self._tree(self._new))):
            self._files.remove(path)

    def _tree(self, top: Path) -> Iterator[tuple[Path, os.stat_result]]:
        """All that is at and under a path, each folder before what it holds."""
        waiting = [top]
        while waiting:
            path = waiting.pop()
            if found := self._files.status(path):
                yield path, found
                if stat.S_ISDIR(found.st_mode):
                    waiting += (path / name for name in self._files.names(path))

    def _write(self, path: Path, chunks: Iterable[bytes], like: os.stat_result | None) -> None:
        """A new file, whole and synced, or else no file."""
        files, size = self._files, 0
        like = like or _with_mode(self._model, self._model.st_mode & 0o664)
        file = files.open(path, write=True, new=True, private=True)
        try:
            with closing(file):
                for chunk in chunks:
                    file.write(chunk, size)
                    size += len(chunk)
                _give_access(file, like)
                file.sync()
        except Exception:
            with suppress(OSError):
                files.remove(path)
            raise
        self._unsynced.add(path.parent)

    def _make_folders(self, folder: Path) -> None:
        """Make a folder and those above it. Even one that is there may not be durable yet."""
        path = self._base
        for name in folder.relative_to(path).parts if folder not in self._folders else ():
            path /= name
            if path in self._folders:
                continue
            is_new = not self._files.exists(path)
            self._files.make_folder(path)
            if is_new:
                is_shared = path in (self._work, self._drafts.parent)
                like = self._folder_status(self._base) if is_shared else self._model
                with closing(self._files.open(path)) as made:
                    _give_access(made, _with_mode(like, like.st_mode & 0o775 | 0o700))
            self._folders.add(path)
            self._unsynced.add(path.parent)

    def _make_way(self, target: Path, *, is_for_folder: bool) -> None:
        """Keep whatever is at the target, or stands where one of its folders should."""
        for folder in reversed(target.parents):
            if folder not in self._folders and folder.is_relative_to(self._place):
                found = self._files.status(folder)
                if found and not stat.S_ISDIR(found.st_mode):
                    self._move_aside(folder)
                    # Or a power cut could keep the new folder, undo the move, and lose the file.
                    self._sync()
                self._make_folders(folder)
        self._make_folders(target.parent)
        found = self._files.status(target)
        if found and stat.S_ISREG(found.st_mode) and not is_for_folder:
            self._keep_second_name(target, found)
        elif found:
            self._move_aside(target)

    def _keep_second_name(self, path: Path, found: os.stat_result) -> None:
        """The file stays where it is meanwhile, so that its name is never without bytes."""
        kept = self._kept_as(path)
        self._make_folders(kept.parent)
        try:
            self._files.link(path, kept)
        except OSError as error:
            if error.errno not in _NO_LINKS:
                raise
            with closing(self._files.open(path)) as old:
                starts = range(0, old.size(), CHUNK_BYTES)
                self._write(kept, (old.read(CHUNK_BYTES, at) for at in starts), found)
        self._unsynced.add(kept.parent)

    def _move_aside(self, path: Path) -> None:
        kept = self._kept_as(path)
        if kept.parent not in self._folders:
            self._make_folders(kept.parent)
            self._sync()
        self._files.rename(path, kept)
        self._unsynced.update((kept.parent, path.parent))

    def _sync(self) -> None:
        for folder in sorted(self._unsynced):
            self._files.sync_folder(folder)
        self._unsynced.clear()


def _named(path: str) -> str:
    """A file's path in a copy as this process must spell it, whatever the locale."""
    return os.fsdecode(encode_path(path))


def _with_mode(like: os.stat_result, mode: int) -> os.stat_result:
    return os.stat_result((mode, *like[1:]))


def _give_access(file: File, like: os.stat_result) -> None:
    """As much of the owner, the group and the permissions as this user may give."""
    own, group = os.geteuid(), like.st_gid
    for user_and_group in ((like.st_uid, group), (own, group), (own, os.getegid())):
        try:
            file.take_access_of(os.stat_result((*like[:4], *user_and_group, *like[6:])))
        except OSError as error:
            if error.errno not in _NO_ACCESS_RULES:
                raise
        else:
            return
