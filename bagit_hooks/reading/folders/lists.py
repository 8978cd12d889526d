"""Parse the checksum lists and sidecars that come with a folder. No I/O but the stream given.

It reads `md5sum` and its kin in GNU and BSD form, hashdeep files, and files with one checksum.
"""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from bagit_hooks.reading.digests import DIGEST_SIZES, algorithm_name
from bagit_hooks.reading.names import unescape_md5sum
from bagit_hooks.reading.results import BagRemarks

_ALGORITHM = r"md5|sha-?(?:1|224|256|384|512)|sha3[-_](?:224|256|384|512)|blake2[bs]|b2"
_UNKNOWN = r"sfv|crc(?:32)?|xxh(?:32|64|128|3)?|b3|blake3|whirlpool|ripemd160|tiger"
_ANY = rf"{_ALGORITHM}|{_UNKNOWN}"
_SIDECAR = re.compile(
    rf"(?P<subject>.*)\.(?P<algorithm>{_ANY}|sha|hash|checksum)(?:sums?)?(?:\.txt)?",
    re.IGNORECASE | re.DOTALL,
)
_LIST = re.compile(
    rf"(?:(?P<algorithm>{_ANY})[-_]?sums?|checksums?|hashes)(?:\.txt)?|.*\.hashdeep",
    re.IGNORECASE | re.DOTALL,
)
_MAY_BE_LIST = re.compile(r"[^.]*|.*\.(?:txt|csv|lst|list|log|sums?|out|hashes)", re.I | re.DOTALL)
_NAMED_ALGORITHM = re.compile(rf"(?<![a-z0-9])({_ANY})(?:sums?)?(?![a-z0-9])", re.IGNORECASE)
_BY_LENGTH = {
    2 * DIGEST_SIZES[name]: name for name in ("md5", "sha1", "sha224", "sha256", "sha384", "sha512")
}

_HEX = "[0-9A-Fa-f]{32,128}+"
_GNU = re.compile(rf"[ \t]*+(\\?)({_HEX})(?:[ \xa0][ *]|\t\*?|[ \xa0])([^\0]++)")
_BSD = re.compile(rf"[ \t]*+(\\?)([\w/-]{{2,20}}) ?\(([^\0]+)\) ?= ?({_HEX})\s*+")
_DIGEST = re.compile(rf"(?<![0-9A-Za-z]){_HEX}(?![0-9A-Za-z.])")
# certutil on older Windows puts a space after each byte.
_SPACED_DIGEST = re.compile(r"(?:[0-9A-Fa-f]{2} ){15,63}[0-9A-Fa-f]{2}\s*")
# As hashdeep writes it, or a spreadsheet saves it.
_HASHDEEP_COLUMNS = re.compile(r'[" ]*%%%% (?=.*filename)[^,;\t]*([,;\t]).*', re.IGNORECASE)
_LONGEST_LINE = 16 << 10
# A sidecar may have a few lines of words round its checksum.
_MOST_SIDECAR_LINES = 6
SAMPLE_BYTES = 4096


class Claim(NamedTuple):
    """What a list says of one file. With no name, it is about the file that the sidecar is for."""

    name: str
    algorithm: str
    digest: str


def is_named_as_list(name: str) -> bool:
    """Whether the name alone says that the file holds checksums."""
    return bool(_SIDECAR.fullmatch(name) or _LIST.fullmatch(name))


def may_be_list(name: str) -> bool:
    """Whether a file of this name is worth a look, to see if it holds checksums."""
    return _MAY_BE_LIST.fullmatch(name) is not None


def starts_as_list(sample: bytes) -> bool:
    """Whether a file that starts with these bytes seems to be a checksum list."""
    lines = re.split("[\r\n]", sample.decode(_encoding(sample), "replace"))
    return any(
        _GNU.fullmatch(line) or _BSD.fullmatch(line) or _HASHDEEP_COLUMNS.fullmatch(line)
        for line in lines
    )


def subject_of(name: str) -> str:
    """The name of the file that a sidecar is for, as `page.tif` for `page.tif.md5`."""
    match = _SIDECAR.fullmatch(name)
    return match["subject"] if match else ""


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(start) > 3 and not any(start[1:4:2]):
        return "utf-16-le"
    return "utf-16-be" if len(start) > 3 and not any(start[0:4:2]) else "utf-8-sig"


class ChecksumList:
    """One list or sidecar. Whatever in it cannot be checked goes to `remarks` as a warning."""

    def __init__(self, path: str, file: BinaryIO, remarks: BagRemarks) -> None:
        self._path = path
        self._file = file
        self._remarks = remarks
        name = path.rpartition("/")[2]
        self._is_sidecar = bool(subject_of(name))
        named = _NAMED_ALGORITHM.findall(name)
        self._named = named[-1].lower() if named else ""
        self._columns: list[str] = []
        self._separator = ","

    def claims(self) -> Iterator[Claim]:
        """Each checksum, with its file's name as the list spells it."""
        if re.fullmatch(_UNKNOWN, self._named):
            self._warn(f"was not checked, since ICAT does not compute {self._named}")
            return
        odd: list[tuple[int, str]] = []
        has_claims = False
        for number, line in self._lines():
            claims = self._parsed(line)
            has_claims = has_claims or bool(claims)
            yield from claims or ()
            if claims is None and len(odd) < _MOST_SIDECAR_LINES:
                odd.append((number, line))
            elif claims is None:
                self._warn_of_line(number)
        if not has_claims and self._is_sidecar and (claim := self._lone_digest(odd)):
            yield claim
        elif not has_claims:
            self._warn("was not checked, since it holds no checksum in a form that ICAT knows")
        else:
            for number, _ in odd:
                self._warn_of_line(number)

    def _parsed(self, line: str) -> list[Claim] | None:
        """None for a line that is not understood."""
        if columns := _HASHDEEP_COLUMNS.fullmatch(line):
            self._separator = columns[1]
            titles = line.lower().rstrip(self._separator).split(self._separator)
            self._columns = [title.strip('"% ') for title in titles]
            return []
        if line.lstrip(' \t"').startswith(("#", ";", "%%%%")) or not line.strip(",; "):
            return []
        if self._columns:
            return self._from_hashdeep(line)
        if match := _BSD.fullmatch(line):
            escaped, label, name, digest = match.groups()
            algorithm = algorithm_name(label.lower().replace("sha2-", "sha"))
        elif (match := _GNU.fullmatch(line)) and match[3].strip():
            escaped, digest, name = match.groups()
            algorithm = self._algorithm_of(digest)
        else:
            return None
        if not algorithm or len(digest) != 2 * DIGEST_SIZES[algorithm]:
            return None
        if escaped:
            name = unescape_md5sum(name)
        # A checksum of standard input has no name.
        is_nameless = self._is_sidecar and name.strip() in ("-", "stdin")
        return [Claim("" if is_nameless else name, algorithm, digest.lower())]

    def _from_hashdeep(self, line: str) -> list[Claim] | None:
        # hashdeep itself quotes nothing, and has the name last, with any commas that are in it.
        fields = line.split(self._separator, len(self._columns) - 1)
        if fields[0].startswith('"') or (fields[-1].startswith('"') and line.endswith('"')):
            fields = next(csv.reader([line], delimiter=self._separator, skipinitialspace=True))
        row = dict(zip(self._columns, fields, strict=False))
        if not row.get("filename") or "\0" in line:
            return None
        claims = []
        for column, text in row.items():
            if algorithm := algorithm_name(column):
                digest = text.strip().lower()
                if len(digest) != 2 * DIGEST_SIZES[algorithm] or not _DIGEST.fullmatch(digest):
                    return None
                claims.append(Claim(row["filename"], algorithm, digest))
        return claims or None

    def _lone_digest(self, lines: list[tuple[int, str]]) -> Claim | None:
        texts = ("".join(t.split()) if _SPACED_DIGEST.fullmatch(t) else t for _, t in lines)
        digests = {digest.lower() for text in texts for digest in _DIGEST.findall(text)}
        if len(digests) != 1 or len(lines) >= _MOST_SIDECAR_LINES:
            return None
        digest = digests.pop()
        algorithm = self._algorithm_of(digest)
        return Claim("", algorithm, digest) if algorithm else None

    def _algorithm_of(self, digest: str) -> str | None:
        """The one that the list is named after, if the length fits it."""
        named = algorithm_name("blake2b" if self._named == "b2" else self._named)
        if named and len(digest) == 2 * DIGEST_SIZES[named]:
            return named
        return _BY_LENGTH.get(len(digest))

    def _lines(self) -> Iterator[tuple[int, str]]:
        encoding = _encoding(self._file.read(4))
        self._file.seek(0)
        errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
        text = io.TextIOWrapper(self._file, encoding, errors)
        try:
            number, is_rest = 0, False
            while line := text.readline(_LONGEST_LINE):
                is_overlong = len(line) == _LONGEST_LINE and not line.endswith("\n")
                if not is_rest:
                    number += 1
                    # Lists that were joined have a byte order mark in the middle.
                    line = line.removesuffix("\n").lstrip("\ufeff").rstrip("\x1a")
                    if line.strip():
                        yield number, "?" if is_overlong else line
                is_rest = is_overlong
        finally:
            text.detach()

    def _warn_of_line(self, number: int) -> None:
        self._warn(
            "has a line that was not checked, since it is not a checksum and a name",
            f"line {number}",
        )

    def _warn(self, message: str, example: str = "") -> None:
        self._remarks.warn(self._path, message, example)
