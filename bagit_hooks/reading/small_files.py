"""Hash small files in batches, in this process or as a helper program.

Threads cannot share this work, since it is mostly the interpreter's own. The helper runs this
file in isolated mode, so it imports from the standard library only and starts quickly.
That is why the ways to open a folder and to evict a file, which all readers share, are here.
"""

import ctypes
import errno
import hashlib
import io
import marshal
import os
import stat
import sys

_SMALL_BYTES = 256 << 10
_FILES_AT_ONCE = 32
# A link fails to open, and a pipe opens without waiting for a writer.
FILE_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
_FOLDER_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_DIRECTORY
# Opening a folder only to pass through it costs no call to a network file system.
_STEP_FLAGS = _FOLDER_FLAGS | getattr(os, "O_PATH", 0)

CAN_EVICT = hasattr(os, "posix_fadvise")
# Unlike fsync, Linux's sync_file_range costs nothing for a file that has no unwritten pages.
_sync_file_range = getattr(ctypes.CDLL(None, use_errno=True), "sync_file_range", None)
if _sync_file_range:
    _sync_file_range.argtypes = (ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint)
_WRITE_AND_WAIT = 1 | 2 | 4
_WRITE_FAILURES = (errno.EIO, errno.ENOSPC, errno.EDQUOT)

# The path, size and joined digests of each file done; and the paths that were left.
FileBatch = tuple[list[tuple[bytes, int, bytes]], list[bytes]]


def open_folder(base: int, path: bytes, *, to_list: bool = True) -> int:
    """Open a folder step by step, so that no link swapped in on the way is followed.

    Unless it is `to_list`, it serves only to open what is in it.
    """
    *steps, last = (path or b".").split(b"/")
    folder = base
    try:
        for step in steps:
            parent, folder = folder, os.open(step, _STEP_FLAGS, dir_fd=folder)
            if parent != base:
                os.close(parent)
        return os.open(last, _FOLDER_FLAGS if to_list else _STEP_FLAGS, dir_fd=folder)
    finally:
        if folder != base:
            os.close(folder)


def write_back_and_evict(file: int) -> None:
    """Make the next read of a file come from its medium, and not from the page cache.

    Raises:
        OSError: The cache holds bytes that did not reach the medium, or cannot be emptied.
    """
    # The kernel will not evict a page that it has yet to write.
    failed = _sync_file_range and _sync_file_range(file, 0, 0, _WRITE_AND_WAIT)
    if failed and (code := ctypes.get_errno()) in _WRITE_FAILURES:
        raise OSError(code, os.strerror(code))
    if CAN_EVICT:
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)


def evict(file: int, start: int = 0, count: int = 0) -> None:
    """Give back the cache that a read has filled. A count of 0 means "to the end"."""
    if CAN_EVICT:
        try:  # noqa: SIM105 - `suppress` would cost more than the call
            os.posix_fadvise(file, start, count, os.POSIX_FADV_DONTNEED)
        except OSError:
            pass  # No result depends on this.


def hash_small_files(base: int, paths: list[bytes], algorithms: tuple[str, ...]) -> FileBatch:
    """Hash a batch of small files.

    A file that is large, or gives any trouble, is left for a more careful reader.
    """
    blanks = [hashlib.new(name, usedforsecurity=False) for name in algorithms]
    rows = []
    for start in range(0, len(paths), _FILES_AT_ONCE):
        for path, content in _read_together(base, paths[start : start + _FILES_AT_ONCE]):
            digests = b""
            for blank in blanks:
                state = blank.copy()
                state.update(content)
                digests += state.digest()
            rows.append((path, len(content), digests))
    if len(rows) == len(paths):
        return rows, []
    done = {path for path, _, _ in rows}
    return rows, [path for path in paths if path not in done]


def _read_together(base: int, paths: list[bytes]) -> list[tuple[bytes, bytes]]:
    """The path and content of each small file. The disk gets all the requests before any wait."""
    requested, contents, opened = [], [], []
    folder, folder_path = base, b""
    try:
        for path in paths:
            parent, _, name = path.rpartition(b"/")
            try:
                if parent != folder_path:
                    folder, folder_path = open_folder(base, parent, to_list=False), parent
                    opened.append(folder)
                opened.append(file := os.open(name, FILE_FLAGS, dir_fd=folder))
                status = os.fstat(file)
                if status.st_size <= _SMALL_BYTES and stat.S_ISREG(status.st_mode):
                    write_back_and_evict(file)
                    if CAN_EVICT and len(paths) > 1:
                        os.posix_fadvise(file, 0, status.st_size, os.POSIX_FADV_WILLNEED)
                    requested.append((path, file, status.st_size))
            except OSError:
                continue
        for path, file, size in requested:
            try:
                # One call takes it all, and the spare byte shows a file that has grown.
                content = os.read(file, size + 1)
            except OSError:
                continue
            evict(file)
            if len(content) == size:
                contents.append((path, content))
    finally:
        for file in opened:
            os.close(file)
    return contents


def send(pipe: io.BufferedIOBase, value: list[bytes] | FileBatch) -> None:
    """Write one message to the pipe between a reader and its helper process."""
    # As one bytes object, which marshal reads from a pipe far faster than many small ones.
    marshal.dump(marshal.dumps(value), pipe)
    pipe.flush()


def _serve(base: int, algorithms: tuple[str, ...]) -> None:
    with open(0, "rb") as requests, open(1, "wb") as replies:
        while requests.peek(1):
            paths = marshal.loads(marshal.load(requests))
            send(replies, hash_small_files(base, paths, algorithms))


if __name__ == "__main__":
    _serve(int(sys.argv[1]), tuple(sys.argv[2:]))
