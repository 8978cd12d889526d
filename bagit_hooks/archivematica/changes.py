"""Describe the deletion or reingest that the service reports, and what speaks for it."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterator

from bagit_hooks.archivematica.client import ServiceClient, connect
from bagit_hooks.archivematica.mets import MalformedError, MetsEvent, read_events
from bagit_hooks.archivematica.records import METADATA_FOLDER, ServiceRecord
from bagit_hooks.archivematica.settings import load_settings
from bagit_hooks.causes import FAILED_DOWNLOADS, Cause, because
from bagit_hooks.packages.verdict import Difference, Verdict
from bagit_hooks.reading.names import UUID_PATTERN
from icat_plugin.base.errors import InconclusiveError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted

_EVENT_KINDS = ("reingestion", "deletion")
_MOST_EVENTS = 4
_PROCESSING_FILE = "processingMCP.xml"
_DERIVATIVE = re.compile(rf"-{UUID_PATTERN}\.[^/]*$")
_REWRITTEN_BY_REINGEST = (METADATA_FOLDER, "data/objects/submissionDocumentation/")


def reported_change(home: Home, uuid: str, verdict: Verdict) -> list[Cause]:
    """The deletion or reingest that would explain a failed check, or nothing.

    This only chooses between two ways to fail: the check is never passed on the service's word.
    """
    client = connect(load_settings(home))
    record = client.record(uuid)
    if record is None:
        return []
    if verdict.result == "missing":
        what = "this replica" if record.is_replica else "the package"
        return [because("reported-deletion", what=what)] if record.is_deleted else []
    if _is_start_of_reingest(record, verdict):
        return [Cause("reingest-started")]
    return _describe_reingest(client, record, verdict)


def _is_start_of_reingest(record: ServiceRecord, verdict: Verdict) -> bool:
    """Whether all that differs is the file that the service writes into a stored directory."""
    written = [*verdict.paths("untracked"), *verdict.paths("changed")]
    return (
        record.was_reingested
        and not record.is_archive
        and written == [_PROCESSING_FILE]
        and sum(verdict.counts.values()) == 1
        and verdict.differences[0].found is not None
        and all(cause.code in FAILED_DOWNLOADS for cause in verdict.causes)
    )


def _describe_reingest(
    client: ServiceClient, record: ServiceRecord, verdict: Verdict
) -> list[Cause]:
    """The causes that describe a reingest.

    Empty unless a reingest could explain the verdict.

    The service's marker never goes away, so alone it would excuse all later damage. But every
    reingest rewrites the METS file.
    """
    path = f"data/METS.{record.package_id}.xml"
    changed = (each for each in verdict.differences if each.kind == "changed")
    mets = next((each for each in changed if each.path == path and each.found), None)
    if mets is None or not record.was_reingested:
        return []
    return [Cause("reported-reingest"), _events_in(client, record, mets), *_cautions(verdict)]


def _events_in(client: ServiceClient, record: ServiceRecord, mets: Difference) -> Cause:
    digest = hashlib.sha256()

    def hashed(chunks: Iterator[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            digest.update(chunk)
            yield chunk

    try:
        with client.member(record, mets.path) as chunks:
            events = read_events(hashed(chunks), _EVENT_KINDS)
    except InconclusiveError:
        return Cause("mets-not-fetched")
    except MalformedError as error:
        return because("mets-malformed", problem=error)
    if not mets.found or digest.hexdigest() != mets.found.digests.get("sha256"):
        return Cause("mets-substituted")
    return _describe(events)


def _describe(events: Counter[MetsEvent]) -> Cause:
    if not events:
        return Cause("mets-no-events")
    latest = [
        f"{event.kind} of {counted(events[event], 'file')} on {event.day or 'an unknown day'}"
        + (f" ({', '.join(event.agents)})" if event.agents else "")
        for event in sorted(events, reverse=True)[:_MOST_EVENTS]
    ]
    return because("mets-events", events="; ".join(latest))


def _cautions(verdict: Verdict) -> Iterator[Cause]:
    """The differences that a reingest would not explain.

    A reingest adds and removes derivatives, but changes no object and removes no original.
    """
    originals = [path for path in verdict.paths("missing") if not _DERIVATIVE.search(path)]
    for paths, code in (
        (verdict.paths("changed"), "objects-changed"),
        (originals, "originals-missing"),
    ):
        if objects := list(filter(_is_object, paths)):
            others = f" and {len(objects) - 1:,} more" if objects[1:] else ""
            yield because(code, objects=objects[0] + others)


def _is_object(path: str) -> bool:
    return path.startswith("data/objects/") and not path.startswith(_REWRITTEN_BY_REINGEST)
