"""A snapshot's record, its notes, and the token that stands for the records up to it."""

import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Annotated, TypeAlias, get_args

import msgspec

from icat_plugin.base import formats
from icat_plugin.base.errors import UpgradeNeededError, UsageError
from icat_plugin.treappad.format.hashing import (
    HASH_SIZE,
    HASH_SUITE,
    RECORD,
    Cursor,
    version_byte,
)
from icat_plugin.treappad.format.partitions import MAX_PARTITIONS, format_version


class _Note(msgspec.Struct, frozen=True, forbid_unknown_fields=True, tag_field="kind"):
    """An unknown kind or field is refused, since a reader that skips one could be misled."""


class SiteNote(_Note, frozen=True, tag="site"):
    """Names the site and commits to its salt. Only the first record has one, as its first note."""

    name: str
    hash_suite: str
    salt_hash: bytes

    def describe(self) -> str:
        """A sentence that says whose catalog began."""
        return f"The catalog of {self.name} began."


class LossNote(_Note, frozen=True, tag="loss"):
    """Declares a loss: the tree goes on from `resume_from`, and later snapshots are void."""

    resume_from: Annotated[int, msgspec.Meta(ge=0)]
    reason: str = ""

    def describe(self) -> str:
        """A sentence that says what was lost, with the reason if one was given."""
        lost = f"All that was sealed after snapshot {self.resume_from} was declared lost"
        return f"{lost}: {self.reason}" if self.reason else f"{lost}."


class KeyNote(_Note, frozen=True, tag="key"):
    """Names the Ed25519 key that the site signs with, until the next such note."""

    public_key: bytes

    def describe(self) -> str:
        """A sentence that gives the new key's fingerprint."""
        return f"The site began to sign with the key {fingerprint(self.public_key)}."


class NotedPeer(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One peer, as a `PeersNote` lists it."""

    name: str
    role: str
    public_key: bytes


class PeersNote(_Note, frozen=True, tag="peers"):
    """The peers from here on. It is for the record: only the configuration says whom to ask."""

    peers: tuple[NotedPeer, ...]

    def describe(self) -> str:
        """A sentence that lists the peers and their roles."""
        named = ", ".join(f"{peer.name} ({peer.role})" for peer in self.peers)
        return f"The site's peers became: {named or 'none'}."


class ForkNote(_Note, frozen=True, tag="fork"):
    """An administrator gave up a branch on which the site's key had signed `token`."""

    token: str

    def describe(self) -> str:
        """A sentence that says which branch was given up."""
        return f"A fork was acknowledged, and the branch of the token {self.token} given up."


Note: TypeAlias = SiteNote | LossNote | KeyNote | PeersNote | ForkNote


def fingerprint(public_key: bytes) -> str:
    """128 bits of a key's hash, in groups that can be read over the telephone."""
    return sha256(public_key).digest()[:16].hex("-", 2)


MAX_RECORD = 1 << 20
_LAST_TIME = 253_402_214_400  # the last day that every calendar library can show

# Between these two stands the root, and in version 2 the number of trees before that.
_BEFORE_ROOT = struct.Struct(">IQ")  # number, time
_AFTER_ROOT = struct.Struct(">QII")  # entry count, last noted record, body length
_NOTE_KINDS = {kind.__struct_config__.tag for kind in get_args(Note)}
_decode_note = msgspec.json.Decoder(Note).decode


class _AnyNote(msgspec.Struct):
    """The one field that the notes of every release have."""

    kind: str


def _decode_notes(body: bytes) -> tuple[tuple[Note, ...], list[str]]:
    """The notes of known kinds, and the kinds of the others."""
    notes, unknown = [], []
    for raw in msgspec.json.decode(body, type=list[msgspec.Raw]):
        kind = msgspec.json.decode(raw, type=_AnyNote).kind
        if kind in _NOTE_KINDS:
            notes.append(_decode_note(raw))
        else:
            unknown.append(kind)
    return tuple(notes), unknown


@dataclass(frozen=True)
class Token:
    """Stands for a snapshot and all before it. Written `NUMBER:HEX`."""

    number: int
    authenticator: bytes

    def __str__(self) -> str:
        return f"{self.number}:{self.authenticator.hex()}"

    @classmethod
    def parse(cls, text: str) -> "Token":
        """Read a token as `icat seal` prints it. Raises `UsageError` for other text."""
        match = re.fullmatch(r"([0-9]{1,10}):([0-9a-fA-F]{64})", text.strip())
        if not match:
            raise UsageError(
                f"{text[:100]!r} is not a token.",
                "A token is a snapshot number, a colon and 64 hex digits, as `icat seal` prints.",
            )
        return cls(int(match[1]), bytes.fromhex(match[2]))


@dataclass(frozen=True)
class Record:
    """What a snapshot commits to: its time, its root and number of entries, and its notes.

    `root` is the hash of each of the catalog's trees, end to end.
    `last_noted` is the latest earlier record with notes, so that none can be passed over.
    """

    number: int
    time: int
    root: bytes
    count: int
    last_noted: int
    notes: tuple[Note, ...]
    # Kept as they came, since JSON has many spellings and the hash is of one.
    data: bytes = field(repr=False)

    @classmethod
    def build(
        cls,
        before: "Record | None",
        time: float,
        root: bytes,
        count: int,
        notes: Sequence[Note],
    ) -> "Record":
        """The record that follows `before`, or with None the first record."""
        body = msgspec.json.encode(notes) if notes else b""
        number, last_noted = (before.number + 1, before.latest_noted) if before else (0, 0)
        partitions = len(root) // HASH_SIZE
        return cls.decode(
            version_byte(formats.RECORD, format_version(partitions))
            + _BEFORE_ROOT.pack(number, max(0, int(time)))
            + (bytes([partitions]) if partitions > 1 else b"")
            + root
            + _AFTER_ROOT.pack(count, last_noted, len(body))
            + body
        )

    @classmethod
    def decode(cls, data: bytes) -> "Record":
        """Parse a record. Raises `TamperedError` if invalid, and `UpgradeNeededError` if newer.

        Check the hash of `data` first where you can, so that a forgery cannot pass for newer.
        """
        cursor = Cursor(data, "A snapshot record")
        version = cursor.take_version(formats.RECORD)
        number, time = cursor.unpack(_BEFORE_ROOT)
        partitions = 1 if version == 1 else cursor.take(1)[0]
        if not 1 <= partitions <= MAX_PARTITIONS or version != format_version(partitions):
            raise cursor.invalid("its number of trees is impossible")
        root = cursor.take(partitions * HASH_SIZE)
        count, last_noted, body_size = cursor.unpack(_AFTER_ROOT)
        body = cursor.take(body_size)
        cursor.finish()
        if len(data) > MAX_RECORD or time > _LAST_TIME:
            raise cursor.invalid("it is too long, or its time is out of range")
        try:
            notes, unknown = _decode_notes(body) if body else ((), [])
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise cursor.invalid(f"its notes are malformed ({error})") from None
        record = cls(number, time, root, count, last_noted, notes, data)
        if fault := record._fault():
            raise cursor.invalid(fault)
        if unknown:
            raise UpgradeNeededError(
                f"Snapshot {number} has a note of the kind {unknown[0][:40]!r}, which this "
                "release does not know."
            )
        return record

    def encode(self) -> bytes:
        """The exact bytes that were hashed."""
        return self.data

    @property
    def digest(self) -> bytes:
        """The record's hash. The first record's is the catalog's identity."""
        return record_hash(self.data)

    @property
    def partitions(self) -> int:
        """The number of trees, which must be that of the first record."""
        return len(self.root) // HASH_SIZE

    @property
    def latest_noted(self) -> int:
        """The number of the newest record with notes, which may be this one."""
        return self.number if self.notes else self.last_noted

    @property
    def base(self) -> int:
        """The snapshot whose tree this one grew from."""
        return base_snapshot(self.number, self.notes)

    def _fault(self) -> str:
        sites = [note for note in self.notes if isinstance(note, SiteNote)]
        losses = [note for note in self.notes if isinstance(note, LossNote)]
        if len(sites) != (self.number == 0) or (sites and sites[0] is not self.notes[0]):
            return "the first record, and no other, begins by naming the site"
        if sites and (sites[0].hash_suite != HASH_SUITE or any(self.root)):
            return "the hash suite is unknown, or the first tree is not empty"
        if len(losses) > 1 or (losses and self.base >= self.number):
            return "a loss must name one earlier snapshot"
        if self.last_noted >= max(1, self.number) or any(self.root) != bool(self.count):
            return "its numbers contradict each other"
        return ""


def claimed_number(data: bytes) -> int:
    """The snapshot number, which follows the version byte in a record of any version."""
    return int.from_bytes(data[1:5], "big")


def record_hash(data: bytes) -> bytes:
    """The hash of an encoded record, which its element of the skip list covers."""
    return sha256(RECORD + data).digest()


def base_snapshot(number: int, notes: Sequence[Note]) -> int:
    """The snapshot that snapshot `number` grows from: the one before, unless it notes a loss."""
    return next((note.resume_from for note in notes if isinstance(note, LossNote)), number - 1)
