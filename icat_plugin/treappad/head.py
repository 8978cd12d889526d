"""The catalog's one commit point: a small file, replaced whole, that says how much is committed."""

import struct
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path

from icat_plugin.base import formats
from icat_plugin.base.files import Files
from icat_plugin.treappad.format.hashing import HASH_SIZE, damaged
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
    """What is committed: the newest token and the journal's end, with the tree's parameters."""

    skip: int
    salt: bytes
    token: Token
    journal: JournalEnd = JournalEnd()
    version: int = field(default_factory=formats.HEAD.choose)


def read_head(files: Files, folder: Path) -> Head:
    """Read a catalog's head. Raises `TamperedError` if it is missing or fails its checksum."""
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
    formats.HEAD.refuse_newer(version, f"The catalog in {folder}")
    is_readable = version in formats.HEAD.readable and len(body) == _LAYOUT.size
    if not is_readable or body[len(_MAGIC) + 1] > MAX_SKIP:
        raise damaged(f"{folder / 'head'} cannot be read")
    _, _, skip, salt, number, authenticator, *ends = _LAYOUT.unpack(body)
    journal = JournalEnd(*ends)
    if bool(journal.size) != bool(journal.parts):
        raise damaged(f"{folder / 'head'} contradicts itself about what waits for a seal")
    return Head(skip, salt, Token(number, authenticator), journal, version)


def write_head(files: Files, folder: Path, head: Head) -> None:
    """Commit, by replacing the head durably. The caller holds the writer's lock."""
    token, journal = head.token, head.journal
    body = _LAYOUT.pack(
        *(_MAGIC, formats.HEAD.choose(head.version), head.skip, head.salt),
        *(token.number, token.authenticator),
        *(journal.size, journal.parts, journal.checksum),
    )
    files.replace_bytes(folder / "head", body + sha256(body).digest())
