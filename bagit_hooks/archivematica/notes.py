"""What one sync leaves for the next. It decides only what is read early, never a result."""

from pathlib import Path

import msgspec

from icat_plugin.errors import newer_format
from icat_plugin.home import Home

_VERSION = 1
_LARGEST = 1 << 30
_DAY = 86400
_PROMPT_TRIES = 2


class Setback(msgspec.Struct, frozen=True):
    """How often, and when last, a package with this fingerprint could not be enrolled."""

    fingerprint: str
    tries: int
    time: float

    @property
    def is_lasting(self) -> bool:
        return self.tries >= _PROMPT_TRIES

    def is_resting(self, fingerprint: str, now: float) -> bool:
        """What keeps failing is downloaded once a day, not at every sync."""
        return self.is_lasting and fingerprint == self.fingerprint and 0 <= now - self.time < _DAY


class _Versioned(msgspec.Struct):
    version: int = _VERSION


class Notes(_Versioned):
    """By UUID: each record's fingerprint when its package was last read, and the setbacks."""

    seen: dict[str, str] = {}
    setbacks: dict[str, Setback] = {}


def notes_folder(home: Home) -> Path:
    return home.path / "archivematica"


def load_notes(home: Home) -> Notes:
    """Notes that are lost or spoilt only cost some reading."""
    path = _notes_file(home)
    try:
        data = home.files.read_bytes(path, _LARGEST)
        version = msgspec.json.decode(data, type=_Versioned).version
        if version > _VERSION:
            raise newer_format(str(path), version, _VERSION)
        return msgspec.json.decode(data, type=Notes)
    except (FileNotFoundError, msgspec.DecodeError, UnicodeError, RecursionError):
        return Notes()


def save_notes(home: Home, notes: Notes) -> None:
    home.files.replace_bytes(_notes_file(home), msgspec.json.encode(notes, order="sorted"))


def _notes_file(home: Home) -> Path:
    return notes_folder(home) / "sync.json"
