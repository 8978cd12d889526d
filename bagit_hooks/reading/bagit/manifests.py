"""Compare a bag's files with its manifests, in both directions and in bounded memory.

Bagging tools disagree about percent escapes, and file systems about Unicode normalisation. So
`ManifestCheck` sorts files and manifest lines together by `loose_key`, which brings up all the
spellings of one name at once, and `match_lines` pairs them. An exact match by the bag's own version
always wins, so two files never count as one.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby, islice
from operator import itemgetter
from typing import NamedTuple
from unicodedata import normalize

from bagit_hooks.reading import names
from bagit_hooks.reading.bagit.tag_files import Declaration
from bagit_hooks.reading.digests import digest_slices
from bagit_hooks.reading.results import BagRemarks, FileTable, decode_path
from bagit_hooks.reading.spill import SortedRecords

_ANY_DEPTH_OF_ESCAPE = re.compile("%(?:25)*(0[AaDd])?")
_BARE_PERCENT = re.compile("%(?!25|0[AaDd])")
_MOST_SPELLINGS = 200
# What an editor or a script may leave at the end of a line.
_BLANKS = " \t\f\v\N{NO-BREAK SPACE}\N{IDEOGRAPHIC SPACE}"
# The source of a record that is a file. It sorts before the manifests' numbers.
_FILE = ""


class StoredName(NamedTuple):
    """The name of a file that the bag holds, with its digest."""

    name: str
    digest: str


class Matches(NamedTuple):
    """For each line: its path once unescaped, and the name of its file if there is one."""

    paths: list[str]
    names: list[str | None]
    has_unusual_escapes: bool


def _unescape(escapes: str, path: str) -> str:
    return re.sub(f"%({escapes})", lambda found: chr(int(found[1], 16)), path)


_RFC_ESCAPES = partial(_unescape, "0[AaDd]|25")
_LINE_BREAK_ESCAPES = partial(_unescape, "0[AaDd]")
_NO_ESCAPES = str


def loose_key(path: str) -> str:
    """A sort key that is the same for any two spellings that might mean one file."""
    if "%" in path:
        path = _ANY_DEPTH_OF_ESCAPE.sub(lambda found: chr(int(found[1] or "25", 16)), path)
    return (path if path.isascii() else normalize("NFC", path)).rstrip(_BLANKS)


def match_lines(lines: Sequence[StoredName], files: Sequence[StoredName], is_rfc: bool) -> Matches:
    """Pair the lines of one manifest with files, where all have the same loose key."""
    conventions: list[Callable[[str], str]] = [_LINE_BREAK_ESCAPES, _NO_ESCAPES]
    conventions.insert(0 if is_rfc else 2, _RFC_ESCAPES)
    has_bare_percent = is_rfc and any(_BARE_PERCENT.search(line.name) for line in lines)
    attempts = []
    for unescape in conventions:
        unescaped = [StoredName(unescape(line.name), line.digest) for line in lines]
        paths = [line.name for line in unescaped]
        is_unusual = has_bare_percent or unescape is not conventions[0]
        attempts.append(Matches(paths, _pair(unescaped, files), is_unusual))
    # Of equally good attempts this gives the first, which is the bag's own convention.
    return max(attempts, key=lambda attempt: len(set(attempt.names) - {None}))


def _pair(lines: Sequence[StoredName], files: Sequence[StoredName]) -> list[str | None]:
    stored = {file.name for file in files}
    taken = stored & {line.name for line in lines}
    names: list[str | None] = []
    for line in lines:
        name = line.name if line.name in stored else _renormalised(line, files, taken)
        names.append(name)
        if name:
            taken.add(name)
    return names


def _renormalised(line: StoredName, files: Sequence[StoredName], taken: set[str]) -> str | None:
    wanted = normalize("NFC", line.name)
    alike = [file for file in files if normalize("NFC", file.name) == wanted]
    if not alike:
        bare = [file for file in files if normalize("NFC", file.name) == wanted.rstrip(_BLANKS)]
        alike = [file for file in bare if file.name not in taken]
    # A file that has a line already can take another only if that says the same of it.
    free = [file for file in alike if file.name not in taken or file.digest == line.digest]
    free.sort(key=lambda file: (file.name in taken, file.digest != line.digest))
    return free[0].name if free else None


class Manifest(NamedTuple):
    """A manifest or tag manifest; or fetch.txt, which has no algorithm."""

    path: str
    algorithm: str | None

    @property
    def lists_payload(self) -> bool:
        """Whether this is a payload manifest and not a tag manifest."""
        return self.path.startswith("manifest-")


class _SortedItem(NamedTuple):
    """A file or a manifest line, as it comes out of the sort."""

    source: str
    name: str
    digests: str


class ManifestCheck:
    """Compares a bag's manifests with its files, in bounded memory."""

    def __init__(
        self,
        files: FileTable,
        declaration: Declaration,
        remarks: BagRemarks,
        is_excused: Callable[[str], bool],
        is_folder: Callable[[str], bool],
    ) -> None:
        """`is_excused` says whether a file's absence is reported already, or proves nothing."""
        self._files = files
        self._declaration = declaration
        self._remarks = remarks
        self._is_excused = is_excused
        self._is_folder = is_folder
        self._records = SortedRecords()
        self._manifests: dict[str, Manifest] = {}
        self._payload_sources: list[str] = []
        self._digits = {
            name: slice(2 * at.start, 2 * at.stop)
            for name, at in digest_slices(files.algorithms).items()
        }
        self.payload_files = self.payload_bytes = 0

    def add_manifest(self, manifest: Manifest, entries: Iterable[tuple[str, str]]) -> None:
        """Take in one manifest's lines, as paths and digests."""
        source = str(len(self._manifests))
        self._manifests[source] = manifest
        if manifest.lists_payload:
            self._payload_sources.append(source)
        is_for_payload = not manifest.path.startswith("tag")
        for path, digest in entries:
            if path.startswith(names.PAYLOAD_PREFIX) != is_for_payload:
                self._misplaced(manifest, path)
            self._add(source, path, digest)

    def run(self, knows_all_manifests: bool) -> None:
        """Match every file with the lines that list it, and note each disagreement."""
        for stored_path, size, digests in self._files.rows():
            path = decode_path(stored_path)
            if path.startswith(names.PAYLOAD_PREFIX):
                self.payload_files += 1
                self.payload_bytes += size
            self._add(_FILE, path if path.isascii() else self._as_text(path), digests.hex())
        for group in self._groups():
            if not self._is_plainly_right(group):
                self._compare(group, knows_all_manifests)
        self._records.close()

    def _misplaced(self, manifest: Manifest, path: str) -> None:
        if manifest.path.startswith("tag"):
            self._remarks.warn(manifest.path, "lists a payload file", path)
        elif manifest.lists_payload and not self._declaration.is_rfc:
            self._remarks.warn(manifest.path, "lists a file outside data/", path)
        else:
            self._remarks.fault(manifest.path, f"lists {path}, which is outside data/")

    def _as_text(self, path: str) -> str:
        """A file's name as the manifests would spell it.

        A bag from a system before UTF-8 has its names in the encoding that it declares.
        """
        stored = path.encode("utf-8", "surrogateescape")
        for encoding in ("utf-8", self._declaration.encoding):
            try:
                text = stored.decode(encoding)
            except UnicodeError:
                continue
            if text.count("/") == path.count("/") and "\0" not in text:
                return text
        return path

    def _add(self, source: str, path: str, digests: str) -> None:
        key = loose_key(path)
        text = f"{key}\0{source}\0{'' if key == path else path}\0{digests}"
        self._records.add(text.encode("utf-8", "surrogatepass"))

    def _groups(self) -> Iterator[list[_SortedItem]]:
        rows = (record.decode("utf-8", "surrogatepass").split("\0") for record in self._records)
        for key, alike in groupby(rows, itemgetter(0)):
            group = [
                _SortedItem(source, name or key, digests)
                for _, source, name, digests in islice(alike, _MOST_SPELLINGS + 1)
            ]
            if len(group) > _MOST_SPELLINGS:
                self._remarks.fault(key, f"is listed or stored over {_MOST_SPELLINGS} times")
            else:
                yield group

    def _is_plainly_right(self, group: list[_SortedItem]) -> bool:
        """The usual case, quickly: one file, and one matching line in each payload manifest."""
        file, *lines = group
        if file.source != _FILE or "%" in file.name or len(lines) != len(self._payload_sources):
            return False
        return all(
            line == (source, file.name, self._digest(file, self._manifests[source]))
            for line, source in zip(lines, self._payload_sources, strict=True)
        )

    def _digest(self, file: _SortedItem, manifest: Manifest) -> str:
        return file.digests[self._digits[manifest.algorithm]] if manifest.algorithm else ""

    def _compare(self, group: list[_SortedItem], knows_all_manifests: bool) -> None:
        files = [record for record in group if record.source == _FILE]
        if len({file.name for file in files}) < len(files):
            self._remarks.fault(files[0].name, "is stored twice, in two encodings")
        listed_in: defaultdict[str, set[str]] = defaultdict(set)
        differs_from: defaultdict[str, list[str]] = defaultdict(list)
        absent_from: defaultdict[str, list[str]] = defaultdict(list)
        for source, records in groupby(group[len(files) :], itemgetter(0)):
            manifest = self._manifests[source]
            stored = [StoredName(file.name, self._digest(file, manifest)) for file in files]
            lines = [StoredName(record.name, record.digests) for record in records]
            for path, name, digest in self._matched(manifest, lines, stored):
                if name is None:
                    absent_from[path].append(manifest.path)
                    continue
                listed_in[name].add(source)
                if any(file.name == name and file.digest != digest for file in stored):
                    differs_from[name].append(manifest.path)
        for name, manifests in differs_from.items():
            self._remarks.fault(name, f"does not match its checksum in {_listed(manifests)}")
        for path, manifests in absent_from.items():
            self._report_absent(path, manifests)
        for file in files if knows_all_manifests else ():
            self._check_listed(file.name, listed_in[file.name])

    def _matched(
        self, manifest: Manifest, lines: list[StoredName], files: list[StoredName]
    ) -> Iterator[tuple[str, str | None, str]]:
        """Each line's path, file and digest. Slips of spelling are reported on the way."""
        warn = self._remarks.warn
        matches = match_lines(lines, files, self._declaration.is_rfc)
        if matches.has_unusual_escapes:
            warn(manifest.path, "does not write % as its BagIt version prescribes", lines[0].name)
        seen = set()
        for path, name, line in zip(matches.paths, matches.names, lines, strict=True):
            if path in seen and self._declaration.is_rfc and manifest.algorithm:
                self._remarks.fault(path, f"is listed more than once in {manifest.path}")
            elif path in seen:
                warn(manifest.path, "lists a file more than once", path)
            elif name and path.rstrip(_BLANKS) != path and name.rstrip(_BLANKS) == name:
                warn(manifest.path, "has white space after a name", name)
            elif name not in (path, None):
                warn(manifest.path, "has a name in another Unicode form than its file's", path)
            seen.add(path)
            yield path, name, line.digest

    def _report_absent(self, path: str, manifests: list[str]) -> None:
        if self._is_excused(path):
            return
        message = f"is missing, but is listed in {_listed(manifests)}"
        if self._is_folder(path):
            message = f"is a folder, but is listed as a file in {_listed(manifests)}"
        elif names.FETCH_LIST in manifests:
            message += "; ICAT never fetches files, so complete the bag first"
        elif "\\" in path:
            message += "; note that only / separates folders there"
        elif path != path.rstrip(_BLANKS):
            message += "; note the white space at the end of its name there"
        self._remarks.fault(path, message)

    def _check_listed(self, name: str, sources: set[str]) -> None:
        lacking = [
            self._manifests[each].path for each in self._payload_sources if each not in sources
        ]
        if not lacking or not name.startswith(names.PAYLOAD_PREFIX):
            return
        # Before version 1.0, one manifest was enough for a file.
        if self._declaration.is_rfc or len(lacking) == len(self._payload_sources):
            message = f"is in the payload, but not listed in {_listed(lacking)}"
            maker = names.clutter_maker(name)
            self._remarks.fault(name, f"{message}; {maker}" if maker else message)


def _listed(manifests: list[str]) -> str:
    return " and ".join(dict.fromkeys(manifests))
