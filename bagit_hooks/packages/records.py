"""The catalog values of events, versions and files. docs/packages.md gives the layout."""

import hashlib
import json
import struct
from collections.abc import Iterable
from typing import Annotated, Literal, TypeVar

import msgspec

from bagit_hooks.reading.digests import DIGEST_SIZES, digest_slices
from bagit_hooks.reading.results import decode_path
from icat_plugin.base import formats

FIRST_ALGORITHM = "sha256"
REHASH_ALGORITHMS = ("sha512", "sha3_256", "blake2b")
MICROSECONDS = 1_000_000
# The year 6325. A much later time could not be shown as a date.
END_OF_TIME = 2**37
SIZE = struct.Struct(">Q")
_PATH_LENGTH = struct.Struct(">I")

Count = Annotated[int, msgspec.Meta(ge=0, lt=2**62)]
Time = Annotated[float, msgspec.Meta(ge=0, lt=END_OF_TIME)]
EventKind = Literal[
    "registered", "copy", "accepted", "moved", "withdrawn", "rehashed", "repaired", "explained"
]
# The events that put a copy at their `place`.
ARRIVALS = ("registered", "copy", "accepted", "moved")


class NewerFormatError(ValueError):
    """A later release wrote the value."""

    def __init__(self, found: int) -> None:
        super().__init__(f"it has format version {found}, of a later release")
        self.found = found


class Mark(msgspec.Struct, frozen=True, omit_defaults=True):
    """A lasting note on a package, shown wherever the package is.

    `explanation` comes from a later event, and is not in the value of the one that gave the mark.
    """

    kind: Literal["as-found", "mets", "after-loss"]
    detail: str
    explanation: str = ""

    @property
    def title(self) -> str:
        """What this kind of mark says, without the detail."""
        return _MARK_TITLES[self.kind]

    def __str__(self) -> str:
        explained = f" Explained: {self.explanation}" if self.explanation else ""
        return f"{self.title}: {self.detail}{explained}"


_MARK_TITLES = {
    "as-found": "Recorded as found, not as a valid bag",
    "mets": "Disagreed with its own metadata when recorded",
    "after-loss": "Registered after a loss",
}


def is_as_found(marks: Iterable[Mark]) -> bool:
    """Whether the marks say that a package was taken as found, and not as a valid bag."""
    return any(mark.kind == "as-found" for mark in marks)


def is_in_doubt(marks: Iterable[Mark]) -> bool:
    """Whether the recorded bytes may be wrong, so that a copy is not intact for matching them."""
    return any(mark.kind in ("as-found", "mets") for mark in marks)


class Event(msgspec.Struct, frozen=True, omit_defaults=True):
    """One step in a package's life. `number` and `snapshot` come from its entry, not its value.

    `archive` is the SHA-256 of the file at `place`, and `other_archives` has it for other places.
    `also_at` names the other copies that held an accepted version when it was read. `shares_with`
    is a copy that lies in the same bytes as the one at `place`. `folder_identity` is that of the
    folder around `place`, which a bare mount point does not have. A move is `noticed` if a
    registration found it.
    """

    kind: EventKind
    who: str = ""
    reason: str = ""
    version: Count = 0
    place: str = ""
    old_place: str = ""
    root: str = ""
    searched: bool = False
    same_archive: bool = False
    archive: str = ""
    other_archives: dict[str, str] = {}
    also_at: tuple[str, ...] = ()
    shares_with: str = ""
    folder_identity: str = ""
    noticed: bool = False
    algorithm: str = ""
    marks: tuple[Mark, ...] = ()
    explains: str = ""
    number: int = 0
    snapshot: int | None = None

    @property
    def time(self) -> float:
        """When it happened, by the writer's clock. Only the snapshot's time is witnessed."""
        return self.number / MICROSECONDS


class Version(msgspec.Struct, frozen=True, omit_defaults=True):
    """A package's content at one time. The fields from `rehashed` on are not in its value."""

    files: Count
    bytes: Count
    algorithms: tuple[str, ...]
    list_digest: str
    archive: dict[str, str] = {}
    # A plain folder and no bag, with the patterns of the clutter that is no part of it.
    folder: bool = False
    ignore: tuple[str, ...] = ()
    rehashed: tuple[str, ...] = ()
    listed_width: int = 0
    number: int = 0
    snapshot: int = 0

    @property
    def archive_digest(self) -> str:
        """The SHA-256 of the archive file, or nothing if none is on record."""
        return self.archive.get(FIRST_ALGORITHM, "")

    @property
    def listed_algorithms(self) -> tuple[str, ...]:
        """The algorithms that `list_digest` covers: all but those that a rehash added."""
        algorithms = self.algorithms
        while value_width(algorithms) > self.listed_width and algorithms:
            algorithms = algorithms[:-1]
        return algorithms

    @property
    def is_archive_enough(self) -> bool:
        """Whether matching whole-file digests show all that the files' digests would."""
        return {FIRST_ALGORITHM, *self.rehashed} <= self.archive.keys()


class Description(msgspec.Struct, frozen=True, omit_defaults=True):
    """What people know a package by. No check depends on it.

    `identifiers` are the values of `External-Identifier` in the bag's info file.
    """

    name: str = ""
    identifiers: tuple[str, ...] = ()

    def joined(self, later: "Description") -> "Description":
        """This with what a later one adds. A name, once given, stays."""
        identifiers = tuple(dict.fromkeys((*self.identifiers, *later.identifiers)))
        return Description(self.name or later.name, identifiers)


class Rehash(msgspec.Struct, frozen=True, omit_defaults=True):
    """What is amended to a version when its files gain a digest."""

    algorithm: str
    archive: str = ""


class FileState(msgspec.Struct, frozen=True):
    """A file's size, and its digests in hex by algorithm."""

    size: int
    digests: dict[str, str]


class RecordedFile(msgspec.Struct, frozen=True):
    """One file of a version: its path in the bag, its size and its digests."""

    path: str
    size: int
    digests: dict[str, str]


class FileList:
    """Totals and digest of a version's files, which show any entry that is planted among them."""

    def __init__(self) -> None:
        self.files = 0
        self._hash = hashlib.sha256(b"icat file list 1\n")

    def add(self, path: bytes, value: bytes) -> None:
        """Count and digest the next file. Files must come in the order of their paths."""
        self.files += 1
        self._hash.update(_PATH_LENGTH.pack(len(path)) + path + value)

    @property
    def digest(self) -> str:
        """The SHA-256 of the list so far, in hex."""
        return self._hash.hexdigest()


StructT = TypeVar("StructT", bound=msgspec.Struct)


def _format_of(kind: type[msgspec.Struct]) -> formats.Format:
    """A line is a package entry, unless its class names another `FORMAT`."""
    return getattr(kind, "FORMAT", formats.PACKAGE_ENTRY)


def encode(record: msgspec.Struct, version: int | None = None) -> bytes:
    """One line of ASCII JSON. The standard encoder, since names need not be valid Unicode."""
    fields = {"format": _format_of(type(record)).choose(version), **msgspec.to_builtins(record)}
    return json.dumps(fields, separators=(",", ":")).encode("ascii") + b"\n"


def decode(line: bytes, kind: type[StructT]) -> StructT:
    """Read a record from its line. Raises ValueError for anything that `encode` did not write."""
    try:
        fields = json.loads(line)
    except RecursionError:
        raise ValueError("nested too deeply") from None
    found = fields.get("format") if isinstance(fields, dict) else None
    if isinstance(found, int) and _format_of(kind).is_newer(found):
        raise NewerFormatError(found)
    if found not in _format_of(kind).readable:
        raise ValueError("no format version")
    return msgspec.convert(fields, kind)


def value_width(algorithms: Iterable[str]) -> int:
    """How many bytes a file's value takes: its size, then one digest for each algorithm."""
    return SIZE.size + sum(DIGEST_SIZES[algorithm] for algorithm in algorithms)


def decode_state(algorithms: Iterable[str], value: bytes) -> FileState:
    """Split a file's value into its size and digests."""
    joined = value[SIZE.size :]
    digests = {name: joined[at].hex() for name, at in digest_slices(algorithms).items()}
    return FileState(int.from_bytes(value[: SIZE.size], "big"), digests)


def decode_file(version: Version, path: bytes, value: bytes) -> RecordedFile:
    """The file that one of a version's entries stands for."""
    state = decode_state(version.algorithms, value)
    return RecordedFile(decode_path(path), state.size, state.digests)
