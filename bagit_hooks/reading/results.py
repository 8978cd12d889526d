"""What one read of a bag tells: its files, its faults and its warnings."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import BinaryIO, NamedTuple, Self, TypeAlias

from bagit_hooks.causes import Cause, CodedError
from bagit_hooks.reading.digests import digest_slices
from bagit_hooks.reading.spill import SortedRecords, Span, Spool
from icat_plugin.base.errors import NotFoundError

# Called with each further count of stored bytes. It may sleep to slow the read, or raise to end it.
Progress: TypeAlias = Callable[[int], object]
# A file's path, its size, and its digests joined in the order of the table's algorithms.
Row: TypeAlias = tuple[bytes, int, bytes]
# More than anyone reads, and few enough to hold in memory.
MOST_FAULTS = 100_000
_MOST_CHARACTERS = 30_000_000
_LONGEST_MESSAGE = 500


class UnreadableError(CodedError):
    """The bag could not be read, which says nothing about whether it is sound."""


def reported(chunks: Iterable[bytes], progress: Progress) -> Iterator[bytes]:
    """The chunks, with the size of each told to `progress`."""
    for chunk in chunks:
        progress(len(chunk))
        yield chunk


def encode_path(path: str) -> bytes:
    """A path as UTF-8, with any bytes that were not UTF-8 restored."""
    return path.encode("utf-8", "surrogateescape")


def decode_path(path: bytes) -> str:
    """The reverse of `encode_path`. No byte is lost."""
    return path.decode("utf-8", "surrogateescape")


class BagRemark(NamedTuple):
    """A fault or a warning about a bag.

    `message` completes a sentence that starts with `path`; with no path it is the sentence.
    """

    path: str
    message: str

    def __str__(self) -> str:
        return f"{self.path} {self.message}." if self.path else f"{self.message}."


class BagRemarks:
    """Collects the faults and warnings of one validation.

    Faults are listed one by one. A slip that recurs makes one warning, with a count.
    """

    def __init__(self) -> None:
        self._faults: list[BagRemark] = []
        self._characters = 0
        self._faults_left_out = 0
        self._slips: Counter[BagRemark] = Counter()
        self._examples: dict[BagRemark, str] = {}

    def fault(self, path: str, message: str) -> None:
        """Note something that makes the bag invalid. Past a limit, faults are only counted."""
        if len(self._faults) < MOST_FAULTS and self._characters < _MOST_CHARACTERS:
            self._faults.append(BagRemark(path, _shortened(message)))
            self._characters += sum(map(len, self._faults[-1]))
        else:
            self._faults_left_out += 1

    def warn(self, path: str, message: str, example: str = "") -> None:
        """Note a slip that leaves the bag valid. Repeats are counted, with one example."""
        slip = BagRemark(path, message)
        self._slips[slip] += 1
        self._examples.setdefault(slip, _shortened(example))

    @property
    def faults(self) -> list[BagRemark]:
        """The faults, and a last line that counts any that were left out."""
        if not self._faults_left_out:
            return self._faults
        return [*self._faults, BagRemark("", f"There are {self._faults_left_out:,} more faults")]

    @property
    def warnings(self) -> list[BagRemark]:
        """One remark for each kind of slip."""
        return [self._with_example(slip, count) for slip, count in self._slips.items()]

    def _with_example(self, slip: BagRemark, count: int) -> BagRemark:
        if not self._examples[slip]:
            return slip
        others = f" and {count - 1:,} more" if count > 1 else ""
        return BagRemark(slip.path, f"{slip.message}: {self._examples[slip]}{others}")


def _shortened(text: str) -> str:
    """The text, with its middle cut out if it is long.

    A message may quote a manifest line, which can be very long.
    """
    if len(text) <= _LONGEST_MESSAGE:
        return text
    return f"{text[: _LONGEST_MESSAGE // 2]}...{text[-_LONGEST_MESSAGE // 2 :]}"


class BagFile(NamedTuple):
    """One file of a bag: its path, size and digests."""

    path: str
    size: int
    digests: dict[str, bytes]


class ArchiveDigests(NamedTuple):
    """The size and digests of an archive as one file."""

    size: int
    digests: dict[str, bytes]


class FileTable:
    """Files in the order of their paths' bytes, in bounded memory."""

    def __init__(self, algorithms: tuple[str, ...]) -> None:
        self.algorithms = algorithms
        self.total_bytes = 0
        self._records = SortedRecords()

    def add(self, path: bytes, size: int, digests: bytes) -> None:
        """Record a file, with its digests joined in the order of the table's algorithms."""
        # No path holds a zero byte, so the records sort as their paths do.
        self._records.add(b"%b\0%b%b" % (path, size.to_bytes(8), digests))
        self.total_bytes += size

    def __len__(self) -> int:
        return len(self._records)

    def rows(self) -> Iterator[Row]:
        """Each file's path, size and joined digests, sorted by the path's bytes."""
        from_bytes = int.from_bytes
        for record in self._records:
            path, _, rest = record.partition(b"\0")
            yield path, from_bytes(rest[:8]), rest[8:]

    def __iter__(self) -> Iterator[BagFile]:
        slices = digest_slices(self.algorithms).items()
        for path, size, joined in self.rows():
            yield BagFile(decode_path(path), size, {name: joined[at] for name, at in slices})

    def close(self) -> None:
        """Free the table's temporary storage."""
        self._records.close()


class KeptFiles:
    """The content of chosen files, exactly as it was hashed."""

    def __init__(self) -> None:
        self.spool = Spool()
        self.spans: dict[str, Span] = {}

    def open(self, path: str) -> BinaryIO:
        """A kept file's content as a stream. Raises NotFoundError if it was not kept."""
        if path not in self.spans:
            raise NotFoundError(f"The content of {path} was not kept when the bag was read.")
        return self.spool.open(self.spans[path])


@dataclass
class BagReading:
    """All that one read of a bag found.

    Paths are relative to the bag's base directory, and spelled as they are stored.
    """

    container: str
    files: FileTable
    kept: KeptFiles = field(default_factory=KeptFiles)
    archive: ArchiveDigests | None = None
    # Reasons to refuse the bag. Without validation, only those of the container itself.
    faults: list[BagRemark] = field(default_factory=list)
    warnings: list[BagRemark] = field(default_factory=list)
    # Present, but with no one content to hash: links, devices, duplicated or damaged members.
    irregular: list[BagRemark] = field(default_factory=list)
    # Files and folders that could not be checked, and may well be sound.
    unreadable: list[BagRemark] = field(default_factory=list)
    # Why the first of those could not, if the storage has a cause for it.
    cause: Cause | None = None
    # False when a damaged archive or a limit ended the read early.
    is_complete: bool = True
    has_payload_folder: bool = False
    mets_path: str | None = None
    # Of a plain folder: what its checksum lists say against its files.
    is_plain_folder: bool = False
    disagreements: list[BagRemark] = field(default_factory=list)
    # A tar that stops after a whole member. Only its manifests can show that nothing is lost.
    lacks_end_mark: bool = False
    # Whether a path is known to be a folder. It serves only to word a fault.
    is_folder: Callable[[str], bool] = field(default=lambda _: False)
    # The values of External-Identifier, which only validation reads.
    identifiers: list[str] = field(default_factory=list)

    @property
    def algorithms(self) -> tuple[str, ...]:
        """The algorithms with which every file was hashed."""
        return self.files.algorithms

    @property
    def aip_uuid(self) -> str | None:
        """The UUID in the name of the bag's METS file, if it has one."""
        return self.mets_path and self.mets_path.split(".")[1].lower()

    def open_kept(self, path: str) -> BinaryIO:
        """The content of a file that was kept during the read, such as a tag file."""
        return self.kept.open(path)

    def was_missed(self, path: str) -> bool:
        """Whether the read failed to reach `path`, so that its absence proves nothing."""
        while path and path not in self._unreadable_paths:
            path = path.rpartition("/")[0]
        return not self.is_complete or path in self._unreadable_paths

    @cached_property
    def _unreadable_paths(self) -> set[str]:
        return {remark.path for remark in self.unreadable}

    def close(self) -> None:
        """Free the temporary storage of the file table and the kept files."""
        self.files.close()
        self.kept.spool.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
