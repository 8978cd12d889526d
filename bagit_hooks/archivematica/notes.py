"""What one sync leaves for the next. It decides only what is read early, never a result."""

from pathlib import Path

import msgspec

from icat_plugin.home import Home
from icat_plugin.peers.stored import Versioned, parse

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


class Notes(Versioned, frozen=True):
    """By UUID: each record's fingerprint when its package was last read, and the setbacks."""

    seen: dict[str, str] = msgspec.field(default_factory=dict)
    setbacks: dict[str, Setback] = msgspec.field(default_factory=dict)


def notes_folder(home: Home) -> Path:
    return home.path / "archivematica"


def load_notes(home: Home) -> Notes:
    """Notes that are lost or spoilt only cost some reading."""
    path = _notes_file(home)
    try:
        return parse(home.files.read_bytes(path, _LARGEST), Notes, str(path))
    except (FileNotFoundError, ValueError):
        return Notes()


def save_notes(home: Home, notes: Notes) -> None:
    home.files.replace_bytes(_notes_file(home), msgspec.json.encode(notes, order="sorted"))


def _notes_file(home: Home) -> Path:
    return notes_folder(home) / "sync.json"
