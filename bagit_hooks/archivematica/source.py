"""The bytes at an `archivematica:` place."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain

from bagit_hooks.archivematica.client import Body, connect
from bagit_hooks.archivematica.mounts import mounted_path
from bagit_hooks.archivematica.settings import load_settings
from bagit_hooks.archivematica.spool import spool_folder, spooled
from bagit_hooks.places.orders import Fetched, OnBytes
from bagit_hooks.reading.archives import formats
from icat_plugin.errors import InconclusiveError, NotFoundError
from icat_plugin.home import Home


@contextmanager
def fetch(home: Home, uuid: str, on_bytes: OnBytes) -> Iterator[Fetched]:
    """From the mounted store, or else by one download. Raises NotFoundError if it is gone."""
    settings = load_settings(home)
    record = connect(settings).record(uuid)
    if record is None:
        raise NotFoundError("The Storage Service no longer lists the package.")
    if record.is_deleted:
        raise NotFoundError("The Storage Service no longer holds the package.")
    if path := mounted_path(settings.mounted, record):
        yield Fetched(path)
        return
    if not settings.download:
        raise InconclusiveError(
            f"{record.current_full_path} is encrypted or in no mount, and downloads are off.",
            "Add its store to archivematica.mounts, or set archivematica.download = true.",
        )
    with connect(settings).download(record) as body:
        start = _start_of(body)
        chunks = chain([start], body.chunks)
        # The service's Content-Type does not tell formats apart.
        if formats.container_of(start) not in formats.INDEXED:
            yield Fetched(chunks, is_generated=not record.is_archive)
            return
        expected = body.length or record.size or 0
        with spooled(spool_folder(settings.spool), _counted(chunks, on_bytes), expected) as path:
            yield Fetched(path, is_spooled=True)


def _start_of(body: Body) -> bytes:
    start = b""
    while len(start) < formats.TAR_BLOCK and (chunk := next(body.chunks, b"")):
        start += chunk
    return start


def _counted(chunks: Iterable[bytes], on_bytes: OnBytes) -> Iterator[bytes]:
    for chunk in chunks:
        on_bytes(len(chunk))
        yield chunk
