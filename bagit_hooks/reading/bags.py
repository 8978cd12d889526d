"""Read a bag, whatever holds it."""

import os
import re
import stat
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Protocol, TypeAlias, TypedDict, Unpack, runtime_checkable

from bagit_hooks.reading import names
from bagit_hooks.reading.archives.formats import UNKNOWN
from bagit_hooks.reading.archives.sources import FileSource, SeekableFile
from bagit_hooks.reading.archives.split import open_archive
from bagit_hooks.reading.digests import CHUNK_BYTES, with_sha256
from bagit_hooks.reading.directory import read_directory
from bagit_hooks.reading.remote import Listing, RemoteFolder, read_listed
from bagit_hooks.reading.request import DEFAULTS, ReadingConfig, ReadRequest
from bagit_hooks.reading.results import (
    ArchiveDigests,
    BagReading,
    BagRemark,
    FileTable,
    Progress,
    decode_path,
)
from bagit_hooks.reading.storage import cannot_open, unreadable

PathLike: TypeAlias = str | os.PathLike[str]


@runtime_checkable
class _Readable(Protocol):
    def read(self, count: int, /) -> bytes: ...


class ReadOptions(TypedDict, total=False):
    """The keyword arguments that `read_bag` and `read_stream` share."""

    # Whether to check the bag against its manifests, and compute their algorithms. True if absent.
    validate: bool
    # What to compute beside SHA-256.
    algorithms: Iterable[str]
    progress: Progress | None
    # A regular expression for the paths whose content `BagReading.open_kept` should give.
    keep: str
    config: ReadingConfig


def read_bag(path: PathLike, **options: Unpack[ReadOptions]) -> BagReading:
    """Hash every file of a directory or an archive, in one read.

    A bad bag raises nothing: the result tells what is wrong with it, and what could not be read.

    Raises:
        NotFoundError: Nothing is at `path`.
        UnreadableError: The bag could not be opened, or an archive not read to its end.
    """
    path = Path(path)
    request = _request(options)
    mode = _mode_of(path)
    if stat.S_ISDIR(mode):
        reading = read_directory(path, request)
        reading.is_folder = lambda inside: os.path.isdir(
            os.fsencode(path) + b"/" + inside.encode(errors="replace")
        )
        return _concluded(reading, request)
    if stat.S_ISREG(mode):
        # Here, so that the audit of a directory does not wait for the archive modules.
        from bagit_hooks.reading.archives.archive import read_archive_file

        return _concluded(read_archive_file(path, request), request)
    fault = BagRemark("", f"{path.name} {names.why_not_a_file(mode)}")
    return BagReading(UNKNOWN, FileTable(request.algorithms), faults=[fault], is_complete=False)


def read_folder(
    path: PathLike, ignore: Iterable[str], **options: Unpack[ReadOptions]
) -> BagReading:
    """As `read_bag`, but check a plain folder against the checksum lists in it.

    Anything with a bagit.txt is read as a bag, so that a broken one cannot pass as a folder.
    """
    from bagit_hooks.reading.folders import checking
    from bagit_hooks.reading.folders.ignoring import Patterns

    path = Path(path)
    if not stat.S_ISDIR(_mode_of(path)) or os.path.lexists(path / names.DECLARATION):
        return read_bag(path, **options)
    reading = checking.read_folder(path, _request(options), Patterns(ignore))
    reading.irregular.sort()
    reading.unreadable.sort()
    return reading


def read_remote(
    folder: RemoteFolder, ignore: Iterable[str] | None = None, **options: Unpack[ReadOptions]
) -> BagReading:
    """As `read_bag`, for a tree of files on a server. With `ignore`, as `read_folder`."""
    request = _request(options)
    with closing(Listing(folder, request.progress)) as listing:
        read = partial(read_listed, folder, listing)
        if ignore is None or any(file.path == names.DECLARATION for file in listing):
            return _concluded(read(request), request)
        from bagit_hooks.reading.folders.checking import read_tree
        from bagit_hooks.reading.folders.ignoring import Patterns
        from bagit_hooks.reading.folders.remote_tree import RemoteTree

        reading = read_tree(RemoteTree(folder, listing), read, request, Patterns(ignore))
    reading.unreadable.sort()
    return reading


def read_stream(
    stream: _Readable | Iterable[bytes], name: str, **options: Unpack[ReadOptions]
) -> BagReading:
    """As `read_bag`, for an archive that can be read only once. `name` is for messages."""
    from bagit_hooks.reading.archives.archive import read_archive_stream

    request = _request(options)
    if isinstance(stream, _Readable):
        stream = iter(partial(stream.read, CHUNK_BYTES), b"")
    return _concluded(read_archive_stream(iter(stream), name, request), request)


def read_seekable(file: SeekableFile, name: str, **options: Unpack[ReadOptions]) -> BagReading:
    """As `read_bag`, for an archive that is no local file but can be read at any offset."""
    from bagit_hooks.reading.archives import archive

    request = _request(options)
    return _concluded(archive.read_seekable(file, name, request), request)


def digest_archive(
    path: PathLike | SeekableFile,
    algorithms: Iterable[str] = (),
    *,
    progress: Progress | None = None,
) -> ArchiveDigests:
    """SHA-256 and `algorithms` of an archive as one file, without unpacking it."""
    request = _request({"algorithms": algorithms, "progress": progress})
    if isinstance(path, SeekableFile):
        with ThreadPoolExecutor(len(request.algorithms)) as threads:
            return FileSource("The archive", path, request, threads).finish()
    path = Path(path)
    if not stat.S_ISREG(_mode_of(path)):
        raise unreadable(path, "it is not a file")
    with open_archive(path) as file, ThreadPoolExecutor(len(request.algorithms)) as threads:
        return FileSource(path.name, file, request, threads).finish()


def _request(options: ReadOptions) -> ReadRequest:
    keep = options.get("keep")
    return ReadRequest(
        validate=options.get("validate", True),
        algorithms=with_sha256(options.get("algorithms", ())),
        progress=options.get("progress") or (lambda _: None),
        keep=re.compile(keep) if keep else None,
        config=options.get("config", DEFAULTS),
    )


def _mode_of(path: Path) -> int:
    try:
        return path.stat().st_mode
    except OSError as error:
        raise cannot_open(path, error) from None


def _concluded(reading: BagReading, request: ReadRequest) -> BagReading:
    reading.irregular.sort()
    reading.unreadable.sort()
    _find_mets(reading)
    if request.validate:
        from bagit_hooks.reading.bagit.validation import validate

        validate(reading, request.config.limits)
    return reading


def _find_mets(reading: BagReading) -> None:
    """Note the bag's METS file, if it is an AIP.

    An AIP is known by its one data/METS.<uuid>.xml.
    """
    paths = (path for path, _, _ in reading.files.rows())
    early = map(decode_path, takewhile(lambda path: path < b"data/METS/", paths))
    found = list(filter(re.compile(names.METS_PATTERN).fullmatch, early))
    if len(found) == 1:
        reading.mets_path = found[0]
    elif found:
        message = "The bag has several files data/METS.<uuid>.xml, so it is not taken for an AIP"
        reading.warnings.append(BagRemark("", message))
