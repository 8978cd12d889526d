"""The files of an evidence bag. No I/O.

The two that are for reading repeat what the proofs show. A checker writes them anew from the
proofs and compares the bytes, so their spelling is part of the format.
"""

import json
from dataclasses import dataclass

import msgspec

from bagit_hooks.packages.package import Package
from bagit_hooks.packages.records import Count, Event, Version, decode_file
from icat_plugin.base import formats, stored
from icat_plugin.base.errors import TamperedError, UsageError
from icat_plugin.base.times import format_utc
from icat_plugin.peers.protocol.statements import Receipt
from icat_plugin.treappad import Record, Token
from icat_plugin.treappad.format.records import SiteNote

PACKAGE = "data/package.json"
FILES = "data/files.jsonl"
RECEIPTS = "data/receipts.json"
HISTORY = "data/proofs/history.bin"
HEAD_WHEN_SEALED = "data/proofs/package-when-sealed.bin"
HEAD_NOW = "data/proofs/package-now.bin"
FIXED_PATHS = (PACKAGE, FILES, RECEIPTS, HISTORY, HEAD_WHEN_SEALED, HEAD_NOW)
# Tag files, since release 0.1 refuses any other file under data/.
TIMESTAMPS = "timestamps/"

# All that a reader of format 1 knows. It passes over any other event.
_FIRST_EVENTS = {"registered", "copy", "accepted", "moved", "withdrawn", "rehashed"}
_FIRST_MARKS = {"as-found", "mets", "after-loss"}


def files_proof(number: int) -> str:
    """The path in the evidence of the numbered proof of the file list."""
    return f"data/proofs/files-{number:06}.bin"


def timestamp_path(snapshot: int) -> str:
    """The path in the evidence of the timestamp of that snapshot's token."""
    return f"{TIMESTAMPS}{snapshot:010}.tsr"


@dataclass(frozen=True)
class Statement:
    """What the evidence says: this version was in `sealed`, and the package stood so at `token`."""

    package: Package
    version: Version
    token: Token
    first: Record
    sealed: Record

    @property
    def site(self) -> str:
        """The name of the site that started the catalog."""
        return next(note.name for note in self.first.notes if isinstance(note, SiteNote))

    @property
    def package_at_version(self) -> Package:
        """For comparing a bag with this version, which need not be the latest."""
        return self.package.at_version(self.version.number)

    def as_json(self) -> dict[str, object]:
        """The package, version and snapshot that are proved, as JSON fields."""
        return {
            "id": self.package.id,
            "version": self.version.number,
            "site": self.site,
            "token": str(self.token),
            "snapshot": self.sealed.number,
            "sealed": format_utc(self.sealed.time),
            "files": self.version.files,
            "bytes": self.version.bytes,
        }


class Subject(msgspec.Struct, frozen=True):
    """As much of PACKAGE as it takes to check the rest."""

    format: int
    id: str
    version: Count
    token: str


class _Receipts(stored.Versioned, frozen=True):
    FORMAT = formats.EVIDENCE_RECEIPTS

    receipts: tuple[Receipt, ...]


def encode_package(statement: Statement, version: int | None = None) -> bytes:
    """The statement and the package's events, as the evidence's readable JSON.

    It is format 2 only if it has an event that format 1 cannot hold, such as a repair.
    """
    events = statement.package.events
    known_at_first = list(filter(_fits_format_1, events))
    needed = 1 if known_at_first == events else 2
    chosen = formats.EVIDENCE_PACKAGE.choose(min(version or needed, needed))
    fields = {
        "format": chosen,
        **statement.as_json(),
        "events": list(map(_event_fields, known_at_first if chosen == 1 else events)),
    }
    return json.dumps(fields, indent=2).encode("ascii") + b"\n"


def parse_subject(data: bytes) -> tuple[Subject, Token]:
    """Read what the evidence claims to be about. Nothing in it is verified yet."""
    try:
        fields = json.loads(data)
        found = fields.get("format") if isinstance(fields, dict) else None
        formats.EVIDENCE_PACKAGE.check(found, "The evidence")
        subject = msgspec.convert(fields, Subject)
        subject.id.encode(errors="surrogateescape")
    except (ValueError, RecursionError) as error:
        raise altered(f"{PACKAGE} is malformed ({error})") from None
    try:
        return subject, Token.parse(subject.token)
    except UsageError:
        raise altered(f"{PACKAGE} holds no token") from None


def encode_file(version: Version, path: bytes, value: bytes) -> bytes:
    """One line of the readable file list, from the file's entry in the catalog."""
    file = decode_file(version, path, value)
    fields = {"path": file.path, "size": file.size, "digests": file.digests}
    return json.dumps(fields).encode("ascii") + b"\n"


def encode_receipts(receipts: list[Receipt], version: int | None = None) -> bytes:
    """The verifiers' receipts, in the one spelling that evidence may use."""
    return stored.pretty(_Receipts(tuple(receipts), version=_Receipts.FORMAT.choose(version)))


def parse_receipts(data: bytes) -> list[Receipt]:
    """Read the receipts, and refuse any spelling but that of `encode_receipts`."""
    try:
        parsed = stored.parse(data, _Receipts, RECEIPTS)
    except ValueError as error:
        raise altered(f"{RECEIPTS} is malformed ({error})") from None
    receipts = list(parsed.receipts)
    if encode_receipts(receipts, parsed.version) != data:
        raise altered(f"{RECEIPTS} holds more than receipts")
    return receipts


def altered(cause: str) -> TamperedError:
    """The error for evidence that does not hold."""
    return TamperedError(
        f"The evidence is damaged or was altered: {cause}.",
        "Do not rely on it. Ask the site for a new copy.",
    )


def _fits_format_1(event: Event) -> bool:
    return event.kind in _FIRST_EVENTS and all(mark.kind in _FIRST_MARKS for mark in event.marks)


def _event_fields(event: Event) -> dict[str, object]:
    fields = {
        "event": event.kind,
        "time": format_utc(event.time),
        "snapshot": event.snapshot,
        "who": event.who,
        "reason": event.reason,
        "version": event.version,
        "place": event.place,
        "old_place": event.old_place,
        "algorithm": event.algorithm,
        "explains": event.explains,
        "marks": [{"kind": mark.kind, "detail": mark.detail} for mark in event.marks],
    }
    return {name: value for name, value in fields.items() if value}
