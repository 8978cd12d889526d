"""Parse the tag files of RFC 8493 and of its drafts from 0.93 on."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from bagit_hooks.reading import names
from bagit_hooks.reading.digests import DIGEST_SIZES
from bagit_hooks.reading.request import LimitError, Limits, overlong_path
from bagit_hooks.reading.results import BagRemarks
from icat_plugin.base.units import format_size

_OLDEST_VERSION = (0, 93)
_RFC_VERSION = (1, 0)
_LONGEST_DECLARATION = 4096
# A percent escape takes three characters, and so may a decomposed letter.
_MOST_CHARACTERS_FOR_A_BYTE = 3
_VERSION_LABEL = "BagIt-Version"
_ENCODING_LABEL = "Tag-File-Character-Encoding"

# Possessive, or a long run of spaces would be tried in every split.
_MANIFEST_LINE = re.compile(r"[ \t]*+(\\?)([0-9A-Fa-f]++)( \*|[ \t\xa0]++)([^\0]++)")
_STARRED = re.compile(rf"\*(?:{names.PAYLOAD_PREFIX}.+|{names.TAG_FILE.pattern})")
_FETCH_LINE = re.compile(r"[ \t]*+\S++[ \t]++(?:-|[0-9]++)[ \t]++([^\0]++)")
_OXUM_LINE = re.compile(r"payload-oxum[ \t]*:(.*)", re.IGNORECASE)
_IDENTIFIER_LINE = re.compile(r"external-identifier[ \t]*:(.*)", re.IGNORECASE)
_MOST_IDENTIFIERS = 10
_OXUM = re.compile(r"([0-9]{1,30})\.([0-9]{1,30})")
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")


class Declaration(NamedTuple):
    """The version and the encoding that bagit.txt gives.

    The defaults let the rest of a bag be checked when its bagit.txt is of no use.
    """

    version: tuple[int, int] = (0, 97)
    encoding: str = "utf-8"

    @property
    def is_rfc(self) -> bool:
        """Whether the bag declares BagIt 1.0, the version of RFC 8493."""
        return self.version >= _RFC_VERSION


class Oxum(NamedTuple):
    """A Payload-Oxum: the payload's size in bytes, and its number of files."""

    size: int
    files: int


def parse_declaration(file: BinaryIO, remarks: BagRemarks) -> Declaration:
    """Read the version and the encoding from bagit.txt, and note what is wrong with it."""

    def fault(message: str) -> None:
        remarks.fault(names.DECLARATION, message)

    data = file.read(_LONGEST_DECLARATION + 1)
    if data.startswith(codecs.BOM_UTF8):
        fault("starts with a byte order mark (BOM), which BagIt forbids there")
    text = data.decode("utf-8-sig", "replace")
    lines = [line for line in re.split("[\r\n]", text) if line.strip()]
    fields = [line.partition(":")[::2] for line in lines]
    values = {label.strip().lower(): value.strip() for label, value in fields}
    if len(data) > _LONGEST_DECLARATION or len(values) < len(lines):
        fault("must have just two lines, the version and the encoding")
    version, encoding = values.get(_VERSION_LABEL.lower()), values.get(_ENCODING_LABEL.lower())
    declaration = Declaration(_version(version, remarks), _encoding(encoding, remarks))
    exact = [f"{_VERSION_LABEL}: {version}", f"{_ENCODING_LABEL}: {encoding}"]
    if declaration.is_rfc and any(label != label.rstrip() for label, _ in fields):
        fault("has a space before a colon, which BagIt 1.0 forbids")
    elif version and encoding and lines != exact:
        remarks.warn(names.DECLARATION, "is not laid out exactly as BagIt prescribes")
    return declaration


def _version(text: str | None, remarks: BagRemarks) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]+)\.([0-9]+)", text or "")
    if text is None:
        remarks.fault(names.DECLARATION, f"has no {_VERSION_LABEL} line")
    elif match and _OLDEST_VERSION <= (version := (int(match[1]), int(match[2]))) <= _RFC_VERSION:
        return version
    else:
        remarks.fault(names.DECLARATION, f'gives the version "{text}", not one of 0.93 to 1.0')
    return Declaration().version


def _encoding(text: str | None, remarks: BagRemarks) -> str:
    if text is None:
        remarks.fault(names.DECLARATION, f"has no {_ENCODING_LABEL} line")
        return Declaration().encoding
    try:
        # This also turns away codecs that are not for text, such as zlib.
        "a".encode(text, "surrogateescape")
        return codecs.lookup(text).name
    except (LookupError, ValueError):
        remarks.fault(names.DECLARATION, f'gives the unknown encoding "{text}"')
        return Declaration().encoding


class TagFile:
    """A tag file other than bagit.txt. It can be parsed once."""

    def __init__(
        self, path: str, file: BinaryIO, encoding: str, limits: Limits, remarks: BagRemarks
    ) -> None:
        self._path = path
        self._file = io.BufferedReader(file)  # type: ignore[type-var]
        self._encoding = encoding
        self._limits = limits
        self._remarks = remarks

    def oxums(self, identifiers: list[str]) -> Iterator[Oxum]:
        """Each Payload-Oxum of a bag-info.txt. Its first External-Identifiers join the list."""
        for number, line in self._lines():
            if _UNDECODED_BYTE.search(line):
                self._fault(f"line {number} is not {self._declared}")
            elif field := _OXUM_LINE.fullmatch(line):
                if oxum := _OXUM.fullmatch(field[1].strip()):
                    yield Oxum(int(oxum[1]), int(oxum[2]))
                else:
                    self._fault(f"line {number} has a Payload-Oxum that is not BYTES.FILES")
            elif field := _IDENTIFIER_LINE.fullmatch(line):
                if field[1].strip() and len(identifiers) < _MOST_IDENTIFIERS:
                    identifiers.append(field[1].strip())
            elif ":" not in line and line[0] not in " \t":
                self._warn("has a line that is neither a field nor indented", f"line {number}")

    def manifest_entries(self, algorithm: str) -> Iterator[tuple[str, str]]:
        """Each path, with its percent escapes still in it, and its digest in lower case."""
        digits = 2 * DIGEST_SIZES[algorithm]
        for number, line in self._lines():
            match = _MANIFEST_LINE.fullmatch(line)
            if not match:
                if line.startswith("#"):
                    self._warn("has a comment, which BagIt does not allow", f"line {number}")
                else:
                    self._fault(f"line {number} is not a checksum followed by a path")
                continue
            backslash, digest, separator, spelling = match.groups()
            if separator != " *" and _STARRED.fullmatch(spelling):
                separator, spelling = " *", spelling[1:]
            if backslash or separator == " *":
                self._warn("has the * or \\ marks of md5sum, which are not BagIt", f"line {number}")
            if backslash:
                spelling = names.unescape_md5sum(spelling)
            if len(digest) != digits:
                self._fault(f"line {number} has {len(digest)} digits of checksum, not {digits}")
            if path := self._inside(spelling):
                yield path, digest.lower()

    def fetch_paths(self) -> Iterator[str]:
        """The paths that fetch.txt lists. A malformed line is noted as a fault."""
        for number, line in self._lines():
            if not (match := _FETCH_LINE.fullmatch(line)):
                self._fault(f"line {number} is not a URL, a length and a path")
            elif path := self._inside(match[1]):
                yield path

    def _inside(self, spelling: str) -> str | None:
        # Before anything else, since normalising a name can take the square of its length.
        if len(spelling) > _MOST_CHARACTERS_FOR_A_BYTE * self._limits.path_length:
            raise overlong_path(spelling, self._limits)
        path = names.inside_path(spelling)
        if not path:
            self._fault(f"lists {spelling}, which is not a path inside the bag")
        elif path != spelling:
            self._warn("has a path with a needless ./ or //", spelling)
        elif not path.isascii() and _UNDECODED_BYTE.search(path):
            self._warn(f"has a path that is not {self._declared}", path)
        return path

    def _lines(self) -> Iterator[tuple[int, str]]:
        """The lines that are not blank. Only CR, LF and CRLF end one."""
        text = io.TextIOWrapper(self._file, self._actual_encoding(), "surrogateescape")
        number, longest = 0, self._limits.manifest_line
        try:
            while line := text.readline(longest + 1):
                number += 1
                line = line.removesuffix("\n")
                if len(line) > longest:
                    what = f"Line {number} of {self._path} is longer than {format_size(longest)}"
                    raise LimitError(what, "manifest_line")
                if line.strip(" \t"):
                    yield number, line
        except UnicodeError:
            self._fault(f"is not {self._declared}")

    def _actual_encoding(self) -> str:
        start = self._file.peek(len(codecs.BOM_UTF8))
        is_wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        if self._encoding == "utf-16" and not is_wide:
            return "utf-16-be" if start.startswith(b"\0") else "utf-16-le"
        if self._encoding in ("utf-16-le", "utf-16-be") and is_wide:
            return "utf-16"
        if self._encoding == "utf-8" and start.startswith(codecs.BOM_UTF8):
            self._warn("starts with a byte order mark (BOM), which BagIt forbids")
            return "utf-8-sig"
        if self._encoding == "utf-8" and is_wide:
            self._warn("is UTF-16, although bagit.txt declares UTF-8")
            return "utf-16"
        return self._encoding

    @property
    def _declared(self) -> str:
        return f"in the encoding that bagit.txt declares, {self._encoding.upper()}"

    def _fault(self, message: str) -> None:
        self._remarks.fault(self._path, message)

    def _warn(self, message: str, example: str = "") -> None:
        self._remarks.warn(self._path, message, example)
