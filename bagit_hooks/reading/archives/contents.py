"""Hash an archive's members, then work out which of them are the bag."""

import re
from collections.abc import Iterator
from concurrent.futures import Executor
from itertools import groupby, islice
from operator import itemgetter

from bagit_hooks.reading import names
from bagit_hooks.reading.archives.members import BadMemberError, Member, MemberKind
from bagit_hooks.reading.archives.sources import ByteSource
from bagit_hooks.reading.digests import CHUNK_BYTES, Hasher, digest_slices
from bagit_hooks.reading.request import (
    LimitCounter,
    LimitError,
    Limits,
    ReadRequest,
    oversized_tag_file,
)
from bagit_hooks.reading.results import (
    BagReading,
    BagRemark,
    BagRemarks,
    FileTable,
    KeptFiles,
    Row,
    decode_path,
    encode_path,
)
from bagit_hooks.reading.spill import SortedRecords, Span
from icat_plugin.base.units import format_size

# Folders are remembered only to word a fault well, so not all of them need be.
_MOST_FOLDERS = 50_000
_MAC_SIDECARS = "__MACOSX/"
_DUPLICATE = "is in the archive more than once (a duplicate member)"
_NOT_KEPT = "could not be checked: it is a hard link to payload, or over limits.tag_file_size"
_LEADS_OUTSIDE = "is a name in the archive that leads outside the bag"


class Layout:
    """Finds the bag's base folder in an archive.

    Learns from one name at a time, since a tar has no index.
    """

    def __init__(self) -> None:
        # The shallowest folders seen to hold these, each with its final slash.
        self._declared: str | None = None
        self._manifested: str | None = None
        self._payload_parent: str | None = None
        self._top: str | None = None

    def see(self, path: str) -> bool:
        """Note a file. Say whether it may turn out to be a tag file that validation parses."""
        folder = path[: path.rfind("/") + 1]
        name = path[len(folder) :]
        if self._payload_parent is None and not is_clutter(path):
            self._top = folder[: folder.find("/") + 1]
            before, found, _ = f"/{folder}".partition(f"/{names.PAYLOAD_PREFIX}")
            self._payload_parent = f"{before}/"[1:] if found else None
        if not names.TAG_FILE.fullmatch(name) or is_clutter(path):
            return False
        if name == names.DECLARATION:
            self._declared = _shallower(self._declared, folder)
        elif names.manifest_algorithm(name):
            self._manifested = _shallower(self._manifested, folder)
        return self._declared is None or folder.count("/") <= self._declared.count("/")

    @property
    def base(self) -> str:
        """The bag's base folder.

        Also for a bag that has lost its tag files, so that an audit can say just that.
        """
        declared, manifested = self._declared, self._manifested
        if declared is None:
            return (self._payload_parent or "") if manifested is None else manifested
        if manifested is not None and declared.startswith(manifested + names.PAYLOAD_PREFIX):
            return manifested
        return declared

    @property
    def base_so_far(self) -> str:
        """The base folder of an archive that ended early, perhaps before the bag's tag files."""
        known = (self._declared, self._manifested, self._payload_parent)
        return min((one for one in known if one is not None), key=len, default=self._top or "")


def _shallower(known: str | None, folder: str) -> str:
    return folder if known is None or folder.count("/") < known.count("/") else known


def is_clutter(path: str) -> bool:
    """Whether a path is one that macOS adds when it makes an archive."""
    name = path.rpartition("/")[2]
    return path.startswith(_MAC_SIDECARS) or name.startswith("._") or name == ".DS_Store"


class Contents:
    """The members of an archive that have been hashed so far.

    Paths here are the archive's own. `as_reading` makes them relative to the bag.
    """

    def __init__(
        self,
        source: ByteSource,
        algorithms: tuple[str, ...],
        request: ReadRequest,
        threads: Executor,
    ) -> None:
        self._source = source
        self._request = request
        self._limits = request.config.limits
        self._threads = threads
        self._keep = request.keep and re.compile(f"(?s:.*/)?(?:{request.keep.pattern})")
        self._tally = LimitCounter(self._limits)
        self._layout = Layout()
        self._files = FileTable(algorithms)
        self._kept = KeptFiles()
        self._tag_paths: set[str] = set()
        self._passed_over: set[str] = set()
        self._hard_links = SortedRecords()
        self._payload_folders: set[str] = set()
        self._folders: set[str] = set()
        self._irregular: dict[str, str] = {}
        self._escapes: list[BagRemark] = []
        self._unpacked = 0

    def add(self, member: Member) -> None:
        """Take in the archive's next member, within the limits."""
        path = names.inside_path(member.name)
        self._tally.count(path or member.name, member.kind is MemberKind.FOLDER)
        self._note_folders(path or "", member.kind is MemberKind.FOLDER)
        if self._source.size is not None:
            # By the size that it claims, so that the refusal comes before the work.
            self._count_unpacked(member.size)
        if member.kind is MemberKind.FOLDER and (path is not None or not member.name.strip("/")):
            if path and path.rpartition("/")[2] == names.PAYLOAD_FOLDER:
                self._payload_folders.add(path)
            return
        if not path:
            self._escapes.append(BagRemark(member.name, _LEADS_OUTSIDE))
            return
        is_tag = self._layout.see(path) and self._request.validate
        if is_tag:
            self._tag_paths.add(path)
        if member.kind is MemberKind.FILE:
            self._add_file(path, member, is_tag)
        elif member.kind is MemberKind.HARD_LINK:
            self._add_hard_link(path, names.inside_path(member.detail) or "")
        else:
            self._irregular[path] = member.detail

    def _note_folders(self, path: str, is_folder: bool) -> None:
        folder = path if is_folder else path.rpartition("/")[0]
        while folder and folder not in self._folders and len(self._folders) < _MOST_FOLDERS:
            self._folders.add(folder)
            folder = folder.rpartition("/")[0]

    def needed_algorithms(self) -> tuple[str, ...]:
        """The algorithms that the request and the manifests seen so far call for."""
        base = self._layout.base
        tag_paths = (path for path in self._tag_paths if path.startswith(base))
        return self._request.algorithms_for(path.removeprefix(base) for path in tag_paths)

    def as_reading(self, container: str, *, is_whole: bool = True) -> BagReading:
        """The bag's files, with paths relative to it. The object cannot be used afterwards."""
        self._resolve_hard_links()
        base = self._layout.base if is_whole else self._layout.base_so_far
        algorithms = [name for name in self.needed_algorithms() if name in self._files.algorithms]
        reading = BagReading(container, FileTable(tuple(algorithms)), self._kept)
        folders = self._folders
        reading.is_folder = lambda path: base + path in folders
        outside = BagRemarks()
        self._move_files(reading, base, outside)
        for path, objection in self._irregular.items():
            if path.startswith(base):
                reading.irregular.append(BagRemark(path.removeprefix(base), objection))
            else:
                outside.fault(self._source.name, f"holds {path} beside the bag, which {objection}")
        reading.irregular += self._escapes
        reading.unreadable += [BagRemark(path, _NOT_KEPT) for path in self._tags_not_kept(base)]
        reading.faults += outside.faults
        reading.warnings += outside.warnings
        reading.has_payload_folder |= base + names.PAYLOAD_FOLDER in self._payload_folders
        self._kept.spans = {
            path.removeprefix(base): span
            for path, span in self._kept.spans.items()
            if path.startswith(base) and path not in self._irregular
        }
        return reading

    def _tags_not_kept(self, base: str) -> Iterator[str]:
        """The tag files whose content validation cannot see.

        No manifest may go unchecked without a word.
        """
        for path in self._passed_over - self._kept.spans.keys() - self._irregular.keys():
            if path.startswith(base) and names.TAG_FILE.fullmatch(path.removeprefix(base)):
                yield path.removeprefix(base)

    def _add_file(self, path: str, member: Member, is_tag: bool) -> None:
        if is_tag and member.size > self._limits.tag_file_size:
            if f"/{names.PAYLOAD_PREFIX}" not in f"/{path}":
                raise oversized_tag_file(path, self._limits)
            # Most likely payload with the name of a tag file.
            is_tag = False
            self._passed_over.add(path)
        is_kept = is_tag or (self._keep and self._keep.fullmatch(path))
        hasher, spool = Hasher(self._files.algorithms, self._threads), self._kept.spool
        start = spool.size
        try:
            for chunk in member.chunks:
                hasher.update(chunk)
                if is_kept:
                    spool.append(chunk)
                if self._source.size is None:
                    self._count_unpacked(len(chunk))
                if len(chunk) == CHUNK_BYTES:
                    # A few stored bytes can unpack for minutes, and the caller may want to cancel.
                    self._request.progress(0)
        except BadMemberError as error:
            self._irregular[path] = str(error)
            return
        self._files.add(encode_path(path), hasher.size, hasher.digests())
        if is_kept:
            self._kept.spans[path] = Span(start, spool.size)

    def _count_unpacked(self, count: int) -> None:
        self._unpacked += count
        check_expansion(self._unpacked, self._source, self._limits)

    def _add_hard_link(self, path: str, target: str) -> None:
        """Note a further name of a file.

        tar stores a file with several names once, and the other names as links to it.
        """
        self._hard_links.add(encode_path(f"{target}\0{path}"))
        if target in self._kept.spans:
            self._kept.spans[path] = self._kept.spans[target]
        elif path in self._tag_paths:
            self._passed_over.add(path)

    def _resolve_hard_links(self) -> None:
        if not self._hard_links:
            return
        linked = FileTable(self._files.algorithms)
        rows = self._files.rows()
        row = next(rows, None)
        for record in self._hard_links:
            target, _, path = record.partition(b"\0")
            while row and row[0] < target:
                row = next(rows, None)
            if row and row[0] == target:
                linked.add(path, *row[1:])
            else:
                self._irregular[decode_path(path)] = "is a hard link to no file in the archive"
        for link in linked.rows():
            self._files.add(*link)

    def _move_files(self, reading: BagReading, base: str, outside: BagRemarks) -> None:
        prefix = encode_path(base)
        payload_prefix = prefix + encode_path(names.PAYLOAD_PREFIX)
        slices = digest_slices(self._files.algorithms)
        wanted = [slices[name] for name in reading.algorithms]
        for path, size, digests in self._single_rows():
            if path.startswith(prefix):
                chosen = b"".join([digests[at] for at in wanted])
                reading.files.add(path[len(prefix) :], size, chosen)
                reading.has_payload_folder |= path.startswith(payload_prefix)
            else:
                self._report_stray(decode_path(path), outside)
        self._files.close()

    def _single_rows(self) -> Iterator[Row]:
        """The files whose name no other member has. Tools differ on which duplicate wins."""
        troubled = set(map(encode_path, self._irregular))
        for path, rows in groupby(self._files.rows(), itemgetter(0)):
            row, *others = islice(rows, 2)
            if others or path in troubled:
                self._irregular[decode_path(path)] = _DUPLICATE
            else:
                yield row

    def _report_stray(self, path: str, outside: BagRemarks) -> None:
        if is_clutter(path):
            return
        if path.rpartition("/")[2] == names.DECLARATION:
            message = f"holds more than one bag, at {self._layout.base} and {path}; pack each alone"
            outside.fault(self._source.name, message)
        else:
            outside.warn(self._source.name, "holds a file outside the bag", path)


def check_expansion(unpacked: int, source: ByteSource, limits: Limits) -> None:
    """Raise LimitError if an archive unpacks to far more than its own size."""
    if unpacked <= limits.unpacked_size:
        return
    if unpacked > limits.expansion * (source.size or source.position):
        raise LimitError(
            f"{source.name} unpacks to over {format_size(limits.unpacked_size)} "
            f"and over {limits.expansion:,} times its own size",
            "expansion",
        )
