"""Open and read stored files without following links, blocking, or missing a change."""

import errno
import os
import stat
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Self

from bagit_hooks.causes import because
from bagit_hooks.reading.digests import CHUNK_BYTES
from bagit_hooks.reading.results import (
    BagRemark,
    Progress,
    UnreadableError,
    decode_path,
    encode_path,
)
from bagit_hooks.reading.small_files import FILE_FLAGS, evict, open_folder, write_back_and_evict
from icat_plugin.base.errors import IcatError, NotFoundError

CHANGED = "it changed during the read"
_REPORT_BYTES = 4 << 20
# What opening a listed name gives once it is gone, or something else has taken its place.
_REPLACED = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


class ReadError(Exception):
    """One file or folder of a bag could not be read."""

    def __init__(self, path: str, cause: OSError | None = None) -> None:
        super().__init__(path, cause)
        self.reason = CHANGED if cause is None or cause.errno in _REPLACED else reason_for(cause)
        subject = "" if path else "The bag's folder "
        self.remark = BagRemark(path, f"{subject}could not be read: {self.reason}")


def reason_for(error: OSError) -> str:
    """The system's words for a failure, without the number or the path."""
    return error.strerror or str(error)


def unreadable(place: Path | str, reason: str) -> UnreadableError:
    """The error for a place that could not be read, with a next step."""
    hint = "Check the permissions, the mount and the disk, then try again."
    if reason == CHANGED:
        hint = "Try again when nothing is writing to it."
    return UnreadableError(because("place-unreadable", place=place, reason=reason, hint=hint))


def cannot_open(path: Path, error: OSError) -> IcatError:
    """The error for a failed open: not found if the path is absent, and otherwise unreadable."""
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return NotFoundError(f"{path} does not exist.", "Check the path and the mount.")
    return unreadable(path, reason_for(error))


def open_base(path: Path) -> int:
    """Open the path of a bag, which alone may be a link."""
    try:
        return os.open(path, FILE_FLAGS & ~os.O_NOFOLLOW)
    except OSError as error:
        raise cannot_open(path, error) from None


def fingerprint(status: os.stat_result) -> tuple[int, int, int]:
    """What differs once a file has been written to, even if its date was then set back."""
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def list_folder(base: int, path: str) -> Generator[tuple[str, int], None, None]:
    """Each name with its file type, one at a time, since a folder may hold millions."""
    try:
        # Opened anew: a duplicate would share its place in the folder with any other listing.
        folder = open_folder(base, encode_path(path))
        try:
            with os.scandir(folder) as entries:
                for entry in entries:
                    # By way of its bytes, so that the locale plays no part.
                    name = entry.name
                    name = name if name.isascii() else decode_path(os.fsencode(name))
                    if entry.is_file(follow_symlinks=False):
                        yield name, stat.S_IFREG
                    elif entry.is_dir(follow_symlinks=False):
                        yield name, stat.S_IFDIR
                    else:
                        yield name, stat.S_IFMT(entry.stat(follow_symlinks=False).st_mode)
        finally:
            os.close(folder)
    except OSError as error:
        raise ReadError(path, error) from None


class OpenFile:
    """A regular file inside a bag, read from its medium and not left in the page cache."""

    def __init__(self, base: int, path: bytes) -> None:
        self._path = decode_path(path)
        parent, _, name = path.rpartition(b"/")
        try:
            folder = open_folder(base, parent, to_list=False)
            try:
                self._file = os.open(name, FILE_FLAGS, dir_fd=folder)
            finally:
                os.close(folder)
        except OSError as error:
            raise ReadError(self._path, error) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        evict(self._file)
        os.close(self._file)

    @property
    def size(self) -> int:
        """The file's size in bytes, as it is now."""
        return self._status().st_size

    def chunks(self, progress: Progress) -> Iterator[bytes]:
        """The file's bytes, from the disk and not the cache. Raises ReadError if a read fails."""
        before = self._status()
        if not stat.S_ISREG(before.st_mode):
            raise ReadError(self._path)
        try:
            write_back_and_evict(self._file)
        except OSError as error:
            raise ReadError(self._path, error) from None
        done = reported = 0
        # A file that keeps growing must not keep the read going.
        while done <= before.st_size and (chunk := self._read()):
            yield chunk
            done += len(chunk)
            if done - reported >= _REPORT_BYTES:
                # From the start, since the kernel keeps a group of pages that a range only cuts.
                evict(self._file, 0, done)
                progress(done - reported)
                reported = done
        progress(done - reported)
        if done != before.st_size or fingerprint(self._status()) != fingerprint(before):
            raise ReadError(self._path)

    def _read(self) -> bytes:
        try:
            return os.read(self._file, CHUNK_BYTES)
        except OSError as error:
            raise ReadError(self._path, error) from None

    def _status(self) -> os.stat_result:
        try:
            return os.fstat(self._file)
        except OSError as error:
            raise ReadError(self._path, error) from None
