"""Read chosen files of a package, from a folder or an archive, without reading all the rest.

Nothing here is trusted to be right: the caller hashes what it gets.
"""

import os
from collections.abc import Collection, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path

from bagit_hooks.reading.archives.sources import SeekableFile, StoredFile
from bagit_hooks.reading.archives.split import open_archive
from bagit_hooks.reading.names import inside_path
from bagit_hooks.reading.paths import unicode_forms
from bagit_hooks.reading.remote import FileUnreadableError, RemoteFolder
from bagit_hooks.reading.request import ReadingConfig
from bagit_hooks.reading.results import Progress, encode_path, reported
from bagit_hooks.reading.spill import Spool
from bagit_hooks.reading.storage import OpenFile, ReadError, open_base

# A package on disk, an archive as a stream, or a package on a server in either form.
Content = Path | Iterable[bytes] | RemoteFolder | SeekableFile
# Each path with its bytes, which can be read until the next path is asked for. They stop short
# if the file cannot be read. A path may be left out, or come again with other bytes.
Extracted = Generator[tuple[str, Iterable[bytes]], None, None]


def extract(
    content: Content,
    paths: Collection[str],
    progress: Progress,
    config: ReadingConfig,
) -> Extracted:
    """The files at these paths of a package, in any order and under any Unicode form."""
    if isinstance(content, Path) and os.path.isdir(content):
        yield from _from_folder(content, paths, progress)
        return
    if isinstance(content, RemoteFolder):
        yield from _from_server(content, paths, progress)
        return
    # Here, so that mending a folder from a folder does not wait for the archive modules.
    from bagit_hooks.reading.archives.extraction import extract_members

    with ExitStack() as stack:
        if isinstance(content, Path):
            file = stack.enter_context(open_archive(content))
        elif isinstance(content, SeekableFile):
            file = content
        else:
            spool = stack.enter_context(closing(Spool()))
            for chunk in content:
                spool.append(chunk)
            file = StoredFile(spool.fileno(), "The archive")
        spellings = {form: path for path in paths for form in unicode_forms(path)}
        yield from extract_members(file, spellings | {p: p for p in paths}, progress, config)


def archive_chunks(content: Content, progress: Progress) -> Iterator[bytes]:
    """An archive's own bytes. A folder has none."""
    if isinstance(content, SeekableFile):
        yield from reported(content.whole(), progress)
    elif isinstance(content, Iterable):
        yield from content
    elif isinstance(content, Path) and os.path.isfile(content):
        with open_archive(content) as file:
            yield from reported(file.whole(), progress)


def _from_server(folder: RemoteFolder, paths: Collection[str], progress: Progress) -> Extracted:
    wanted = {form for path in paths for form in unicode_forms(path)}
    found = {file.path: file for file in folder.listing() if file.path in wanted}
    for path in paths:
        if form := next(filter(found.__contains__, unicode_forms(path)), None):
            with closing(folder.chunks(found[form])) as chunks:
                yield path, _until_failure(reported(chunks, progress))


def _from_folder(folder: Path, paths: Collection[str], progress: Progress) -> Extracted:
    base = open_base(folder)
    try:
        for path in paths:
            if inside_path(path) == path and (file := _open_any_form(base, path)):
                with file:
                    yield path, _until_failure(file.chunks(progress))
    finally:
        os.close(base)


def _open_any_form(base: int, path: str) -> OpenFile | None:
    for form in unicode_forms(path):
        try:
            return OpenFile(base, encode_path(form))
        except ReadError:
            continue
    return None


def _until_failure(chunks: Iterator[bytes]) -> Iterator[bytes]:
    try:
        yield from chunks
    except (ReadError, FileUnreadableError):
        return
