"""Tell archive formats apart by their content."""

import os
import re
from pathlib import Path

TAR_BLOCK = 512
UNKNOWN = "unknown"
# These have their index at the end, so they cannot be read as they arrive.
INDEXED = ("zip", "7z")

_EXTENSION = re.compile(r"(?<=.)\.(?:7z|zip|tar|tgz|tbz2?|txz|tar\.(?:gz|bz2|xz))\Z", re.IGNORECASE)
_SIGNATURES = {
    b"7z\xbc\xaf\x27\x1c": "7z",
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
    b"\x1f\x8b": "tar.gz",
    b"BZh": "tar.bz2",
    b"\xfd7zXZ\x00": "tar.xz",
}
_UNREAD_FORMATS = {
    b"\x28\xb5\x2f\xfd": "Zstandard",
    b"\x04\x22\x4d\x18": "LZ4",
    b"LZIP": "lzip",
    b"\x89LZO": "lzop",
    b"\x1f\x9d": "compress",
    b"\x5d\x00\x00": "LZMA alone",
    b"Rar!\x1a\x07": "RAR",
}
# An OpenPGP message starts with a session key packet, old style or new, or with its armour.
_OPENPGP = re.compile(
    rb"(?:\x84.|\x85..|\xc1[\0-\xbf]|\xc1[\xc0-\xdf].)[\3\6]"
    rb"|[\x8c\xc3].[\4-\6]|-----BEGIN PGP MESSAGE",
    re.DOTALL,
)
_TAR_CHECKSUM = slice(148, 156)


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
    field = block[_TAR_CHECKSUM]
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
    return name if os.path.isdir(path) else _EXTENSION.sub("", name)
