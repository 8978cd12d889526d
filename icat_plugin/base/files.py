"""The file layer. Durable state passes through it, so that tests can put a faulty disk here.

Below a guarded folder, such as a home, it follows no symbolic link. Each name is opened from its
folder's descriptor, so a link that appears in mid-call is not followed either. A file that
has a second name (a hard link) gets a copy of its own before it is written to.
"""

import errno
import fcntl
import os
import stat
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO

from icat_plugin.base.errors import UsageError

# How a folder that is not ours may refuse a sync, if it cannot be listed or is on read-only media.
_NOT_OURS_TO_SYNC = (errno.EACCES, errno.EPERM, errno.EINVAL, errno.EROFS)
_NO_FULL_SYNC = (errno.ENOTSUP, errno.EINVAL, errno.ENOTTY)
_COPY_BYTES = 1 << 20
_PASS_THROUGH = os.O_DIRECTORY | getattr(os, "O_PATH", os.O_RDONLY)


class LinkError(OSError):
    """A link stands where ICAT keeps a file or a folder of its own."""

    @classmethod
    def symbolic(cls, path: Path) -> "LinkError":
        """The error for a symbolic link at `path`."""
        text = "It is a symbolic link, which ICAT does not follow. Put the real thing in its place"
        return cls(errno.ELOOP, text, str(path))

    @classmethod
    def hard(cls, path: Path) -> "LinkError":
        """The error for a file with a second name, which could not be given a copy of its own."""
        text = (
            "It is a hard link, and ICAT could not safely give it a copy of its own. "
            "Stop ICAT's other processes and try again, or replace it with a copy"
        )
        return cls(errno.EMLINK, text, str(path))


class File:
    """An open file, read and written by offset."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        # read(size, offset). A partial, since a method would add a call to every tree read.
        self.read: Callable[[int, int], bytes] = partial(os.pread, descriptor)

    @property
    def descriptor(self) -> int:
        """The descriptor, for compiled code to read by. It is void once the file is closed."""
        return self._descriptor

    def expect_random_reads(self) -> None:
        """Ask the system not to read ahead."""
        if hasattr(os, "posix_fadvise"):
            with suppress(OSError):
                os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_RANDOM)

    def write(self, data: bytes, offset: int) -> None:
        """Write all of `data`, however many system calls that takes."""
        rest = memoryview(data)
        while rest:
            written = os.pwrite(self._descriptor, rest, offset)
            rest, offset = rest[written:], offset + written

    def stream(self) -> IO[bytes]:
        """A buffered stream, for code that writes in sequence. Close it before this file."""
        return open(self._descriptor, "wb", closefd=False)

    def size(self) -> int:
        """The file's present length in bytes."""
        return os.fstat(self._descriptor).st_size

    def truncate(self, size: int) -> None:
        """Cut the file to `size` bytes, or pad it with zeros."""
        os.ftruncate(self._descriptor, size)

    def sync(self) -> None:
        """Wait until what was written has reached the disk itself."""
        # On macOS, fsync leaves the bytes in the drive's own cache.
        if full_sync := getattr(fcntl, "F_FULLFSYNC", None):
            try:
                fcntl.fcntl(self._descriptor, full_sync)
                return
            except OSError as error:
                if error.errno not in _NO_FULL_SYNC:
                    raise
        os.fsync(self._descriptor)

    def take_access_of(self, other: os.stat_result) -> None:
        """Give this file the owner, group and permissions of another."""
        own = os.fstat(self._descriptor)
        if (own.st_uid, own.st_gid) != (other.st_uid, other.st_gid):
            os.fchown(self._descriptor, other.st_uid, other.st_gid)
        os.fchmod(self._descriptor, other.st_mode & 0o777)

    def evict(self) -> None:
        """Drop the synced bytes from the page cache, so that the next read comes from the disk."""
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_DONTNEED)

    def close(self) -> None:
        """Release the descriptor. Closing twice is harmless, and a later read fails."""
        descriptor, self._descriptor = self._descriptor, -1
        # The number may be reused, so a late read must not reach it.
        self.read = partial(os.pread, -1)
        if descriptor >= 0:
            os.close(descriptor)


class Files:
    """The real disk. A stand-in overrides the methods down to `lock`; the rest build on them."""

    def __init__(self) -> None:
        self._held_locks: set[tuple[int, int, int]] = set()
        self._guarded: set[tuple[str, ...]] = set()

    def guard(self, folder: Path) -> None:
        """From here on, follow no link below this folder. The folder itself may be one."""
        self._guarded.add(folder.parts)

    def open(
        self, path: Path, *, write: bool = False, new: bool = False, private: bool = False
    ) -> File:
        """Open a file, creating it if it is to be written. A pipe in its place cannot block.

        With `new`, nothing may have that name yet. Only a new file is sure to be `private`.
        A writer must lock other writers out, since the file may be replaced: see `unshare`.
        """
        if not write:
            return File(self._open(path, os.O_RDONLY))
        if not new:
            self.unshare(path)
        flags = os.O_RDWR | os.O_CREAT | (os.O_EXCL if new else 0)
        descriptor = self._open(path, flags, 0o600 if private else 0o666)
        if _is_shared(os.fstat(descriptor)):
            os.close(descriptor)
            raise LinkError.hard(path)
        return File(descriptor)

    def status(self, path: Path) -> os.stat_result | None:
        """The status of the name itself, even if it is a link. None if there is no such name."""
        try:
            with self._reach(path) as (folder, name):
                return os.stat(name, dir_fd=folder, follow_symlinks=folder is None)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def exists(self, path: Path) -> bool:
        """Whether anything has this name. Below a guarded folder, a broken link counts."""
        return self.status(path) is not None

    def names(self, folder: Path) -> list[str]:
        """What a folder holds, sorted by name."""
        descriptor = self.open_folder(folder)
        try:
            return sorted(os.listdir(descriptor))
        finally:
            os.close(descriptor)

    def make_folder(self, folder: Path) -> None:
        """Make one folder unless it is there. It is not durable until its parent is synced."""
        with suppress(FileExistsError), self._reach(folder) as (parent, name):
            os.mkdir(name, dir_fd=parent)
        os.close(self._open(folder, _PASS_THROUGH))

    def sync_folder(self, folder: Path) -> None:
        """Make the creations, renames and removals in a folder durable."""
        with closing(File(self._open(folder, os.O_RDONLY))) as entries:
            entries.sync()

    def rename(self, source: Path, target: Path) -> None:
        """Move a file or a folder in one step, replacing a file at `target`."""
        with self._reach(source) as (old, old_name), self._reach(target) as (new, new_name):
            os.replace(old_name, new_name, src_dir_fd=old, dst_dir_fd=new)

    def link(self, source: Path, target: Path) -> None:
        """Give a file a second name, which nothing may have yet."""
        with self._reach(source) as (old, old_name), self._reach(target) as (new, new_name):
            os.link(old_name, new_name, src_dir_fd=old, dst_dir_fd=new, follow_symlinks=False)

    def remove(self, path: Path) -> None:
        """Remove a file, a link or an empty folder, if it is there."""
        with suppress(FileNotFoundError), self._reach(path) as (folder, name):
            is_folder = stat.S_ISDIR(os.lstat(name, dir_fd=folder).st_mode)
            (os.rmdir if is_folder else os.unlink)(name, dir_fd=folder)

    @contextmanager
    def lock(self, path: Path, *, wait: bool = True, shared: bool = False) -> Iterator[None]:
        """Hold a lock that ends with the process. Raises BlockingIOError if it may not wait."""
        # A hard link may stay: nothing is written, and a copy would not be the lock others hold.
        descriptor = self._open(path, os.O_RDWR | os.O_CREAT)
        try:
            holder = (os.getpid(), threading.get_ident(), os.fstat(descriptor).st_ino)
            if wait and not shared and holder in self._held_locks:
                raise UsageError(
                    f"This thread already holds {path}, and would wait for itself for ever.",
                    "Seal or close the catalog that was written to first.",
                )
            kind = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
            fcntl.flock(descriptor, kind | (0 if wait else fcntl.LOCK_NB))
            self._held_locks.add(holder)
            try:
                yield
            finally:
                self._held_locks.discard(holder)
        finally:
            os.close(descriptor)

    def is_link(self, path: Path) -> bool:
        """Whether the name is a symbolic link below a guarded folder."""
        found = self.status(path)
        return found is not None and stat.S_ISLNK(found.st_mode)

    def refuse_links(self, path: Path) -> None:
        """Raise unless a library may write to this file by its name."""
        if self.is_link(path):
            raise LinkError.symbolic(path)
        if self.is_shared(path):
            raise LinkError.hard(path)

    def is_shared(self, path: Path) -> bool:
        """Whether the file has a second name, as it has after `cp -l`."""
        found = self.status(path)
        return found is not None and _is_shared(found)

    def unshare(self, path: Path) -> None:
        """If the file has a second name, put a copy under this one, and leave the other as it is.

        The caller must lock other writers out. Whoever has the file open keeps the old one.
        """
        if not self.is_shared(path):
            return
        # For writing, so that only what could have been changed in place is ever copied.
        descriptor = self._open(path, os.O_RDWR | os.O_NOFOLLOW)
        with closing(File(descriptor)) as old:
            found = os.fstat(descriptor)
            if not stat.S_ISREG(found.st_mode):
                raise LinkError.hard(path)
            with self.replacing(path, private=True, locked=True) as copy:
                try:
                    copy.take_access_of(found)
                except PermissionError:
                    self.remove(path.with_name(f"{path.name}.new"))
                    raise LinkError.hard(path) from None
                offset = 0
                while block := old.read(_COPY_BYTES, offset):
                    copy.write(block, offset)
                    offset += len(block)

    def open_folder(self, folder: Path) -> int:
        """A descriptor of the folder, which the caller may lock and must close."""
        return self._open(folder, os.O_RDONLY | os.O_DIRECTORY)

    def ensure_folder(self, folder: Path) -> None:
        """Make a folder and its parents, durably."""
        is_new = not self.exists(folder)
        if is_new:
            self.ensure_folder(folder.parent)
            self.make_folder(folder)
            self.sync_folder(folder.parent)
        elif self.is_link(folder):
            raise LinkError.symbolic(folder)
        else:
            # Even so, since whoever made it may have died before this step.
            self._sync_if_ours(folder.parent)

    def read_bytes(self, path: Path, limit: int) -> bytes:
        """Read a small file whole."""
        with closing(self.open(path)) as file:
            size = file.size()
            if size > limit:
                raise OSError(errno.EFBIG, f"Larger than {limit} bytes", str(path))
            return file.read(size, 0)

    @contextmanager
    def replacing(
        self, path: Path, *, private: bool = False, locked: bool = True
    ) -> Iterator[File]:
        """Write a file durably and whole: a crash or an error leaves the old or the new.

        Unless the caller has `locked` other writers out, the draft gets a name of its own.
        What replaces a private file is private too.
        """
        name = f"{path.name}.new" if locked else f".icat-{os.urandom(6).hex()}.draft"
        draft, old = path.with_name(name), self.status(path)
        private = private or (old is not None and not old.st_mode & 0o077)
        # Whoever left a draft there may still be able to read it.
        self.remove(draft)
        try:
            with closing(self.open(draft, write=True, new=True, private=private)) as file:
                yield file
                file.sync()
            self.rename(draft, path)
        finally:
            if not locked:
                self.remove(draft)
        (self.sync_folder if locked else self._sync_if_ours)(path.parent)

    def replace_bytes(self, path: Path, data: bytes, *, private: bool = False) -> None:
        """Replace a small file, durably and whole. The caller must lock other writers out."""
        with self.replacing(path, private=private) as file:
            file.write(data, 0)

    def _sync_if_ours(self, folder: Path) -> None:
        try:
            self.sync_folder(folder)
        except OSError as error:
            if error.errno not in _NOT_OURS_TO_SYNC:
                raise

    def _open(self, path: Path, flags: int, mode: int = 0o666) -> int:
        with self._reach(path) as (folder, name):
            if folder is None and not flags & os.O_CREAT:
                return os.open(name, flags | os.O_NONBLOCK)
            return _open_unless_link(folder, name, flags | os.O_NONBLOCK, mode, lambda: path)

    @contextmanager
    def _reach(self, path: Path) -> Iterator[tuple[int | None, str]]:
        """The descriptor of a path's folder, and its name there. If unguarded, None and itself."""
        parts = path.parts
        top = next((n for n in range(len(parts), -1, -1) if parts[:n] in self._guarded), len(parts))
        if top == len(parts):
            yield None, str(path)
            return
        folder = os.open(os.path.join(*parts[:top] or "."), _PASS_THROUGH)
        try:
            for depth, name in enumerate(parts[top:-1], top + 1):
                where = partial(Path, *parts[:depth])
                above, folder = folder, _open_unless_link(folder, name, _PASS_THROUGH, 0, where)
                os.close(above)
            yield folder, parts[-1]
        except OSError as error:
            if error.filename in parts:
                error.filename = str(path)
            raise
        finally:
            os.close(folder)


def _open_unless_link(
    folder: int | None, name: str, flags: int, mode: int, where: Callable[[], Path]
) -> int:
    try:
        return os.open(name, flags | os.O_NOFOLLOW, mode, dir_fd=folder)
    except OSError as error:
        # Systems differ in which of these they give for a link.
        may_be_link = error.errno in (errno.ELOOP, errno.ENOTDIR, errno.EMLINK)
        if may_be_link and stat.S_ISLNK(os.lstat(name, dir_fd=folder).st_mode):
            raise LinkError.symbolic(where()) from None
        raise


def _is_shared(found: os.stat_result) -> bool:
    return found.st_nlink > 1 and not stat.S_ISDIR(found.st_mode)


DISK = Files()
