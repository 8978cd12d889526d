"""Tell archive formats apart by their content."""

import os
import re
from pathlib import Path
from typing import NamedTuple

TAR_BLOCK = 512
UNKNOWN = "unknown"
# These have their index at the end, so they cannot be read as they arrive.
INDEXED = ("zip", "7z")

_EXTENSIONS = r"\.(?i:7z|zip|tar|tgz|tbz2?|txz|tzst|tar\.(?:gz|bz2|xz|zstd?))"
_EXTENSION = re.compile(rf"(?<=.){_EXTENSIONS}\Z", re.DOTALL)
# As `7z -v` and `split` name the parts: bag.7z.001, bag.tar.00, bag.tar.aa, bag.tar.gz.part-aa.
_PART = re.compile(
    rf"(?P<stem>(?P<name>.+?){_EXTENSIONS}(?:[._-]?part)?[._-]?)"
    r"(?P<number>[0-9]{2,6}|(?<=part)[0-9]|[a-z]{2}|[az][a-z]{2,3})",
    re.DOTALL,
)
_SIGNATURES = {
    b"7z\xbc\xaf\x27\x1c": "7z",
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
    # A zip that was split, or that turned out to fit in one part.
    b"PK\x07\x08": "zip",
    b"PK00PK": "zip",
    b"\x1f\x8b": "tar.gz",
    b"BZh": "tar.bz2",
    b"\xfd7zXZ\x00": "tar.xz",
    b"\x28\xb5\x2f\xfd": "tar.zst",
    # A frame to be skipped, with which pzstd starts.
    **{bytes([first]) + b"\x2a\x4d\x18": "tar.zst" for first in range(0x50, 0x60)},
}
_UNREAD_FORMATS = {
    b"\x04\x22\x4d\x18": "LZ4",
    b"LZIP": "lzip",
    b"\x89LZO": "lzop",
    b"\x1f\x9d": "compress",
    b"\x5d\x00\x00": "LZMA alone",
    b"Rar!\x1a\x07": "RAR",
    b"\x02\x21\x4c\x18": "LZ4",
    b"LRZI": "lrzip",
    b"BZ3v1": "bzip3",
    b"\xff\x06\x00\x00sNaPpY": "Snappy",
    b"7kSt": "ZPAQ",
    b"07070": "cpio",
    b"\xc7\x71": "cpio",
    b"xar!": "xar",
    b"MSCF": "Microsoft Cabinet",
    b"MSWIM": "WIM",
    b"hsqs": "SquashFS",
    b"StuffIt": "StuffIt",
    b"SIT!": "StuffIt",
}
# An OpenPGP message starts with a session key packet, old style or new, or with its armour.
_OPENPGP = re.compile(
    rb"(?:\x84.|\x85..|\xc1[\0-\xbf]|\xc1[\xc0-\xdf].)[\3\6]"
    rb"|[\x8c\xc3].[\4-\6]|-----BEGIN PGP MESSAGE",
    re.DOTALL,
)
TAR_CHECKSUM = slice(148, 156)


def container_of(start: bytes) -> str:
    """The format of a file that starts with this block."""
    # First, since a tar starts with a member's name, which can look like anything.
    if is_tar_header(start):
        return "tar"
    return next((name for mark, name in _SIGNATURES.items() if start.startswith(mark)), UNKNOWN)


def unread_format(start: bytes) -> str | None:
    """The name of the file's format, if it is one that ICAT knows of but cannot unpack."""
    return next((name for mark, name in _UNREAD_FORMATS.items() if start.startswith(mark)), None)


def is_tar_header(start: bytes) -> bool:
    """Whether the bytes begin with a tar header whose checksum is right."""
    block = start[:TAR_BLOCK]
    field = block[TAR_CHECKSUM]
    digits = field.strip(b"\0 ")
    if len(block) < TAR_BLOCK or not re.fullmatch(rb"[0-7]+", digits):
        return False
    total = sum(block) - sum(field) + len(field) * ord(" ")
    # Some old programs add the bytes as signed numbers.
    return int(digits, 8) in (total, total - 256 * sum(byte > 127 for byte in block))


def is_openpgp(start: bytes) -> bool:
    """Whether the bytes begin as an OpenPGP message does."""
    return _OPENPGP.match(start) is not None


def has_archive_extension(name: str) -> bool:
    """Whether the name ends as that of a zip, tar or 7z does."""
    return _EXTENSION.search(name) is not None


def bag_name(path: str | os.PathLike[str]) -> str:
    """The bag's name, without an archive's extension."""
    name = Path(os.path.abspath(path)).name
    if os.path.isdir(path):
        return name
    part = numbered_part(name)
    return part.name if part and part.is_first else _EXTENSION.sub("", name)


class NumberedPart(NamedTuple):
    """The name of one part of a split archive: the bag's name, all before the number, and that."""

    name: str
    stem: str
    number: str

    @property
    def is_first(self) -> bool:
        """Whether the numbering can start here. After a part 0, a part 1 is the second."""
        return self.number.lstrip("0") in ("", "1") or not self.number.strip("a")


def numbered_part(name: str) -> NumberedPart | None:
    """Take apart a name like `bag.7z.001`. None for any other."""
    match = None if has_archive_extension(name) else _PART.fullmatch(name)
    return NumberedPart(match["name"], match["stem"], match["number"]) if match else None
