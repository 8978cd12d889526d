"""Decode the names in a zip. Many are in a code page that the zip does not state."""

import io
import re
import struct
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress

from bagit_hooks.reading import names
from bagit_hooks.reading.archives.contents import Layout
from bagit_hooks.reading.archives.members import with_slashes
from bagit_hooks.reading.bagit.manifests import loose_key
from bagit_hooks.reading.bagit.tag_files import TagFile, parse_declaration
from bagit_hooks.reading.request import LimitError, Limits
from bagit_hooks.reading.results import BagRemarks, decode_path, encode_path

MADE_ON_UNIX = 3
_NAME_IS_UTF8 = 0x800
_UNICODE_PATH_FIELD = 0x7075
# Those of DOS, which Windows uses in a zip, then those of Windows itself and of other systems.
_CODE_PAGES = (
    *(f"cp{number}" for number in (437, 850, 852, 866, 857, 737, 775, 862, 720, 855, 858)),
    *(f"cp{number}" for number in (860, 861, 863, 865, 869, 874, 932, 936, 949, 950)),
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258)),
    *("mac_roman", "iso8859_2", "iso8859_15", "koi8_r", "euc_jp", "gb18030"),
)


def member_names(
    entries: list[zipfile.ZipInfo], content: Callable[[zipfile.ZipInfo], bytes]
) -> list[str]:
    """The entries' names, in the code page under which the bag's manifests list most of them.

    An audit makes the same choice as the registration did, since only the zip's bytes decide it.
    """
    usual = with_slashes([_usual_name(entry) for entry in entries])
    doubtful = {at: stored for at, entry in enumerate(entries) if (stored := _undeclared(entry))}
    if not doubtful:
        return usual
    layout = Layout()
    for name in usual:
        layout.see(name)
    base = layout.base
    tags = {
        name.removeprefix(base): entry
        for name, entry in zip(usual, entries, strict=True)
        if name.startswith(base) and names.TAG_FILE.fullmatch(name.removeprefix(base))
    }
    if names.DECLARATION not in tags:
        return usual
    declaration = io.BytesIO(content(tags[names.DECLARATION]))
    encoding = parse_declaration(declaration, BagRemarks()).encoding
    listed = set(_listed_keys(tags, content, encoding))

    def score(spellings: list[str]) -> int:
        paths = (spellings[at].split("/", base.count("/"))[-1] for at in doubtful)
        return sum(loose_key(path) in listed for path in paths)

    def in_page(page: str) -> list[str]:
        spellings = [_usual_name(entry) for entry in entries]
        for at, stored in doubtful.items():
            with suppress(UnicodeError):
                spellings[at] = unicodedata.normalize("NFC", stored.decode(page))
        return with_slashes(spellings)

    # Validation reads a name that was kept as bytes in the encoding that the bag declares.
    declared = [_as_declared(name, encoding) for name in usual]
    best, most = usual, max(score(usual), score(declared))
    for page in _CODE_PAGES:
        if most >= min(len(listed), len(doubtful)):
            break
        if (found := score(spellings := in_page(page))) > most:
            best, most = spellings, found
    return best


def _as_declared(name: str, encoding: str) -> str:
    if not re.search("[\udc80-\udcff]", name):
        return name
    try:
        return encode_path(name).decode(encoding)
    except UnicodeError:
        return name


def _listed_keys(
    tags: dict[str, zipfile.ZipInfo], content: Callable[[zipfile.ZipInfo], bytes], encoding: str
) -> Iterator[str]:
    """The paths outside ASCII that the manifests list. Their faults are for validation to find."""
    unheard = BagRemarks()
    for name, entry in tags.items():
        if algorithm := names.manifest_algorithm(name):
            manifest = TagFile(name, io.BytesIO(content(entry)), encoding, Limits(), unheard)
            with suppress(LimitError):
                paths = (path for path, _ in manifest.manifest_entries(algorithm))
                yield from (loose_key(path) for path in paths if not path.isascii())


def _undeclared(entry: zipfile.ZipInfo) -> bytes | None:
    """The name's bytes, if they are not ASCII and the zip does not say how to read them."""
    if entry.flag_bits & _NAME_IS_UTF8 or entry.orig_filename.isascii():
        return None
    stored = entry.orig_filename.encode("cp437")
    return None if _unicode_path(entry.extra, stored) else stored


def _usual_name(entry: zipfile.ZipInfo) -> str:
    """A member's name, as far as the zip alone can tell it.

    `zipfile` takes every name without the UTF-8 flag for code page 437, and few are.
    """
    if entry.flag_bits & _NAME_IS_UTF8:
        return entry.orig_filename
    stored = entry.orig_filename.encode("cp437")
    if name := _unicode_path(entry.extra, stored):
        return name
    try:
        return stored.decode("utf-8")
    except UnicodeDecodeError:
        return decode_path(stored) if entry.create_system == MADE_ON_UNIX else entry.orig_filename


def _unicode_path(extra: bytes, stored_name: bytes) -> str | None:
    """Info-ZIP's extra field: a version, the CRC of the name that it stands for, and UTF-8."""
    while len(extra) >= 4:
        kind, length = struct.unpack_from("<HH", extra)
        field, extra = extra[4 : 4 + length], extra[4 + length :]
        if kind == _UNICODE_PATH_FIELD and field[:5] == struct.pack(
            "<BI", 1, zlib.crc32(stored_name)
        ):
            return decode_path(field[5:])
    return None
