"""The catalog's one commit point: a small file, replaced whole, that says how much is committed."""

import struct
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

from icat_plugin.base.errors import newer_format
from icat_plugin.base.files import Files
from icat_plugin.treappad.format.hashing import FORMAT_VERSION, HASH_SIZE, damaged
from icat_plugin.treappad.format.layout import MAX_SKIP
from icat_plugin.treappad.format.records import Token
from icat_plugin.treappad.tree.segments import open_stored

_MAGIC = b"ICATHEAD"
# Magic, version, skip factor, salt, token, then the journal's size, parts and checksum.
_LAYOUT = struct.Struct(">8sBB32sI32sQQI")
_LARGEST = 4096


@dataclass(frozen=True)
class JournalEnd:
    """How far the open epoch's journal reaches, with the CRC-32 of its bytes so far."""

    size: int = 0
    parts: int = 0
    checksum: int = 0


@dataclass(frozen=True)
class Head:
    skip: int
    salt: bytes
    token: Token
    journal: JournalEnd = JournalEnd()


def read_head(files: Files, folder: Path) -> Head:
    file = open_stored(files, folder / "head")
    try:
        raw = file.read(_LARGEST, 0)
    finally:
        file.close()
    # The checksum comes before the version, so that rot is never mistaken for a newer release.
    body, checksum = raw[:-HASH_SIZE], raw[-HASH_SIZE:]
    if sha256(body).digest() != checksum or not body[:-1].startswith(_MAGIC):
        raise damaged(f"{folder / 'head'} does not match its checksum")
    version = body[len(_MAGIC)]
    if version > FORMAT_VERSION:
        raise newer_format(f"The catalog in {folder}", version, FORMAT_VERSION)
    if len(body) != _LAYOUT.size or version != FORMAT_VERSION or body[len(_MAGIC) + 1] > MAX_SKIP:
        raise damaged(f"{folder / 'head'} cannot be read")
    _, _, skip, salt, number, authenticator, *ends = _LAYOUT.unpack(body)
    journal = JournalEnd(*ends)
    if bool(journal.size) != bool(journal.parts):
        raise damaged(f"{folder / 'head'} contradicts itself about what waits for a seal")
    return Head(skip, salt, Token(number, authenticator), journal)


def write_head(files: Files, folder: Path, head: Head) -> None:
    token, journal = head.token, head.journal
    body = _LAYOUT.pack(
        *(_MAGIC, FORMAT_VERSION, head.skip, head.salt),
        *(token.number, token.authenticator),
        *(journal.size, journal.parts, journal.checksum),
    )
    files.replace_bytes(folder / "head", body + sha256(body).digest())
