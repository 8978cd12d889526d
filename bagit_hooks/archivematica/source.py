"""The bytes at an `archivematica:` place, and what the service has to say if they differ."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain

from bagit_hooks.archivematica.client import Body, connect
from bagit_hooks.archivematica.mounts import mounted_path
from bagit_hooks.archivematica.records import Record, parse_uuid
from bagit_hooks.archivematica.settings import ArchivematicaSettings, load_settings
from bagit_hooks.archivematica.spool import spool_folder, spooled
from bagit_hooks.packages.findings import Verdict
from bagit_hooks.places.orders import OnBytes
from bagit_hooks.places.service import Fetched
from icat_plugin.errors import InconclusiveError, NotFoundError, UsageError
from icat_plugin.home import Home

# 7z and zip keep their index at the end. The service's Content-Type does not tell formats apart.
_NEEDS_SEEKING = (b"7z\xbc\xaf\x27\x1c", b"PK\x03\x04")


@contextmanager
def fetch(home: Home, uuid: str, on_bytes: OnBytes) -> Iterator[Fetched]:
    """From the mounted store, or else by one download. Raises NotFoundError if it is gone."""
    settings = load_settings(home)
    record = _record(settings, uuid)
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
        if not start.startswith(_NEEDS_SEEKING):
            yield Fetched(chunks, is_generated=not record.is_archive)
            return
        expected = body.length or record.size or 0
        with spooled(spool_folder(settings.spool), _counted(chunks, on_bytes), expected) as path:
            yield Fetched(path, is_spooled=True)


def reported_change(home: Home, uuid: str, verdict: Verdict) -> str:
    """The deletion or reingest that would explain a failed check, or nothing.

    This only chooses between two ways to fail: the check is never passed on the service's word.
    """
    settings = load_settings(home)
    record = _record(settings, uuid)
    if record is None:
        return ""
    if verdict.result == "missing":
        what = "this replica" if record.is_replica else "the package"
        return f"Archivematica reports that {what} was deleted." if record.is_deleted else ""
    from bagit_hooks.archivematica.reingest import describe_reingest

    return describe_reingest(connect(settings), record, verdict)


def _record(settings: ArchivematicaSettings, uuid: str) -> Record | None:
    # The place may come from the catalog, to which anyone with the disk can append.
    if parse_uuid(uuid) != uuid:
        raise UsageError(f"{uuid} is not a UUID in lower case.", "Name the package by its UUID.")
    return connect(settings).record(uuid)


def _start_of(body: Body) -> bytes:
    start = b""
    while len(start) < len(_NEEDS_SEEKING[0]) and (chunk := next(body.chunks, b"")):
        start += chunk
    return start


def _counted(chunks: Iterable[bytes], on_bytes: OnBytes) -> Iterator[bytes]:
    for chunk in chunks:
        on_bytes(len(chunk))
        yield chunk
