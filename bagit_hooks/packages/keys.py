"""The catalog keys of packages, places and audit runs. docs/packages.md gives the layout.

Every key starts with the byte FF, which UTF-8 never holds, so no text key can collide with one.
"""

import re
import unicodedata

from bagit_hooks.reading.results import decode_path, encode_path
from icat_plugin.treappad.format.entries import prefix_end

Range = tuple[bytes, bytes]

_PACKAGES = b"\xffP"
_PLACES = b"\xffL"
_RUNS = b"\xffA"
_END_OF_TEXT = b"\x00"

# Events and versions sort before the files, so that a package's head is one short scan.
EVENT = b"E"
VERSION = b"V"
_FILE = b"f"
NUMBER_SIZES = {EVENT: 8, VERSION: 4, _FILE: 4}
MAX_ID_BYTES = 2000


def normal_form(text: str) -> str:
    """The spelling that a name shares with those that other systems would give it."""
    return unicodedata.normalize("NFC", text)


def package_prefix(package_id: str) -> bytes:
    """What the keys of all the package's entries start with."""
    return _PACKAGES + _escape(package_id) + _END_OF_TEXT


def all_packages() -> Range:
    """The range that holds every package's entries."""
    return _starting_with(_PACKAGES)


def package_range(package_id: str) -> Range:
    """Every entry of the package, and none of any other."""
    return _starting_with(package_prefix(package_id))


def head_range(package_id: str) -> Range:
    """The package's events and versions, without its files."""
    prefix = package_prefix(package_id)
    return prefix, prefix + _FILE


def description_key(package_id: str) -> bytes:
    """The key of the package's name and identifiers.

    It follows the head directly, so one scan reads both. Evidence and release 0.1 leave it out.
    """
    return package_prefix(package_id) + _FILE


def files_range(package_id: str, version: int) -> Range:
    """The files of one version. A file's key is the low end of this range, then its path."""
    return _starting_with(_numbered(package_id, _FILE, version))


def event_key(package_id: str, number: int) -> bytes:
    """The key of one of the package's events.

    An event's number is its time in microseconds, so that no key recurs after a loss.
    """
    return _numbered(package_id, EVENT, number)


def version_key(package_id: str, number: int) -> bytes:
    """The key of one of the package's versions."""
    return _numbered(package_id, VERSION, number)


def package_of(key: bytes) -> str | None:
    """The id of the package whose range holds this key, if any does."""
    package_id = _unescape(key[len(_PACKAGES) :].partition(_END_OF_TEXT)[0])
    return package_id if key.startswith(package_prefix(package_id)) else None


def place_key(place: str, package_id: str) -> bytes:
    """The key that leads from a place to a package that has had a copy there."""
    return place_range(place)[0] + _escape(package_id)


def place_range(place: str) -> Range:
    """The keys for exactly this place, in any Unicode form."""
    return _starting_with(_PLACES + _escape(normal_form(place)) + _END_OF_TEXT)


def places_starting_with(start: str) -> Range:
    """The keys for every place whose name starts with this text."""
    return _starting_with(_PLACES + _escape(normal_form(start)))


def place_at(key: bytes) -> str:
    """The place that a place key starts with."""
    return _unescape(key[len(_PLACES) :].partition(_END_OF_TEXT)[0])


def package_at(key: bytes) -> str:
    """The id that a place key leads to."""
    return _unescape(key.partition(_END_OF_TEXT)[2])


def run_key(name: str) -> bytes:
    """The key of an audit run's totals and digest."""
    return _RUNS + name.encode("ascii")


def all_runs() -> Range:
    """The range that holds every audit run."""
    return _starting_with(_RUNS)


def _numbered(package_id: str, kind: bytes, number: int) -> bytes:
    return package_prefix(package_id) + kind + number.to_bytes(NUMBER_SIZES[kind], "big")


def _starting_with(prefix: bytes) -> Range:
    return prefix, prefix_end(prefix)


def _escape(text: str) -> bytes:
    """Free the byte 00 to end the text, and keep the order."""
    return encode_path(text).replace(b"\x01", b"\x01\x02").replace(b"\x00", b"\x01\x01")


def _unescape(data: bytes) -> str:
    return decode_path(re.sub(b"\x01([\x01\x02])", lambda match: bytes([match[1][0] - 1]), data))
