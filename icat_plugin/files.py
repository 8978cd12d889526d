"""The file layer. Durable state passes through it, so that tests can put a faulty disk here."""

import errno
import fcntl
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

from icat_plugin.errors import UsageError

# How a folder above the home may refuse a sync, if it cannot be listed or is on read-only media.
_NOT_OURS_TO_SYNC = (errno.EACCES, errno.EPERM, errno.EINVAL, errno.EROFS)


class File:
    """An open file, read and written by offset."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        # read(size, offset). A partial, since a method would add a call to every tree read.
        self.read: Callable[[int, int], bytes] = partial(os.pread, descriptor)

    def write(self, data: bytes, offset: int) -> None:
        rest = memoryview(data)
        while rest:
            written = os.pwrite(self._descriptor, rest, offset)
            rest, offset = rest[written:], offset + written

    def size(self) -> int:
        return os.fstat(self._descriptor).st_size

    def truncate(self, size: int) -> None:
        os.ftruncate(self._descriptor, size)

    def sync(self) -> None:
        os.fsync(self._descriptor)

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        # The number may be reused, so a late read must not reach it.
        self.read = partial(os.pread, -1)
        if descriptor >= 0:
            os.close(descriptor)


class Files:
    """The real disk. A stand-in overrides the methods down to `lock`; the rest build on them."""

    def __init__(self) -> None:
        self._held_locks: set[tuple[int, int, int]] = set()

    def open(self, path: Path, *, write: bool = False, private: bool = False) -> File:
        """Open a file, creating it if it is to be written. A pipe in its place cannot block."""
        flags = os.O_RDWR | os.O_CREAT if write else os.O_RDONLY
        return File(os.open(path, flags | os.O_NONBLOCK, 0o600 if private else 0o666))

    def exists(self, path: Path) -> bool:
        try:
            path.stat()
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def names(self, folder: Path) -> list[str]:
        return sorted(os.listdir(folder))

    def make_folder(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)

    def sync_folder(self, folder: Path) -> None:
        with closing(File(os.open(folder, os.O_RDONLY))) as entries:
            entries.sync()

    def rename(self, source: Path, target: Path) -> None:
        os.replace(source, target)

    def remove(self, path: Path) -> None:
        """Remove a file or an empty folder, if it is there."""
        if path.is_dir() and not path.is_symlink():
            path.rmdir()
        else:
            path.unlink(missing_ok=True)

    @contextmanager
    def lock(self, path: Path, *, wait: bool = True) -> Iterator[None]:
        """Hold a lock that ends with the process. Raises BlockingIOError if it may not wait."""
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            holder = (os.getpid(), threading.get_ident(), os.fstat(descriptor).st_ino)
            if wait and holder in self._held_locks:
                raise UsageError(
                    f"This thread already holds {path}, and would wait for itself for ever.",
                    "Seal or close the catalog that was written to first.",
                )
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            self._held_locks.add(holder)
            try:
                yield
            finally:
                self._held_locks.discard(holder)
        finally:
            os.close(descriptor)

    def ensure_folder(self, folder: Path) -> None:
        """Make a folder and its parents, durably."""
        is_new = not self.exists(folder)
        if is_new:
            self.ensure_folder(folder.parent)
            self.make_folder(folder)
        try:
            # Even if it was there, since whoever made it may have died before this step.
            self.sync_folder(folder.parent)
        except OSError as error:
            if is_new or error.errno not in _NOT_OURS_TO_SYNC:
                raise

    def read_bytes(self, path: Path, limit: int) -> bytes:
        """Read a small file whole."""
        with closing(self.open(path)) as file:
            size = file.size()
            if size > limit:
                raise OSError(errno.EFBIG, f"Larger than {limit} bytes", str(path))
            return file.read(size, 0)

    def replace_bytes(self, path: Path, data: bytes, *, private: bool = False) -> None:
        """Replace a small file durably: a crash leaves the old or the new. Hold a lock."""
        draft = path.with_name(path.name + ".new")
        with closing(self.open(draft, write=True, private=private)) as file:
            file.truncate(0)
            file.write(data, 0)
            file.sync()
        self.rename(draft, path)
        self.sync_folder(path.parent)


DISK = Files()
