"""What one sync leaves in the home for the next."""

from pathlib import Path
from typing import TypeVar

import msgspec

from icat_plugin.base import formats
from icat_plugin.base.home import Home
from icat_plugin.base.stored import Versioned, parse
from icat_plugin.base.text import counted
from icat_plugin.base.times import DAY, HOUR, BackOff

# Each failed download can mail the service's administrators, and leave a full copy on its disk.
DOWNLOAD_BACK_OFF = BackOff(first=6 * HOUR, longest=16 * DAY, growth=4)
_LARGEST = 1 << 30
_PROMPT_TRIES = 2
_IF_STUCK = {
    "MOVING": "The move has probably failed. Read the service's log, and find the package.",
    "RECOVER_REQ": "Approve or reject the recovery there. One that failed must be requested again.",
}
_IF_NEVER_STORED = "Read the service's log. Store or replicate it again, and delete this record."


class FailedAttempt(msgspec.Struct, frozen=True):
    """How often, and when last, a package with this fingerprint could not be registered."""

    fingerprint: str
    tries: int
    time: float

    @property
    def is_lasting(self) -> bool:
        """Whether it has failed often enough that trying again soon is of no use."""
        return self.tries >= _PROMPT_TRIES

    def is_resting(self, fingerprint: str, now: float) -> bool:
        """Whether the package is to be left alone for now, and not downloaded at every sync."""
        is_recent = 0 <= now - self.time < DOWNLOAD_BACK_OFF.pause_after(self.tries)
        return self.is_lasting and fingerprint == self.fingerprint and is_recent


class Unsettled(msgspec.Struct, frozen=True):
    """A package in a status that should soon pass, and when a sync first saw it in one."""

    uuid: str
    status: str
    since: float
    is_replica: bool = False

    def is_stuck(self, limit: float, now: float) -> bool:
        """Whether it has stayed so for `limit` seconds."""
        return now - self.since >= limit

    def describe(self, now: float) -> str:
        """A sentence on what is stuck, and for how long."""
        days, hours = divmod(int((now - self.since) // HOUR), DAY // HOUR)
        waited = counted(days, "day") if days else counted(hours, "hour")
        what = "replica" if self.is_replica else "package"
        return (
            f"The Storage Service has shown the {what} {self.uuid} as {self.status} for {waited}."
        )

    @property
    def hint(self) -> str:
        """What to do about it."""
        return _IF_STUCK.get(self.status, _IF_NEVER_STORED)


class Troubles(Versioned, frozen=True):
    """By UUID: the packages that could not be registered, and those that are unsettled."""

    FORMAT = formats.SYNC_NOTES

    failures: dict[str, FailedAttempt] = msgspec.field(default_factory=dict, name="setbacks")
    unsettled: dict[str, Unsettled] = msgspec.field(default_factory=dict)


class SyncNotes(Troubles, frozen=True):
    """The troubles, and by UUID each record's fingerprint when its package was last read."""

    seen: dict[str, str] = msgspec.field(default_factory=dict)


NotesT = TypeVar("NotesT", bound=Troubles)


def notes_folder(home: Home) -> Path:
    """The folder in the home for the sync's notes and its lock."""
    return home.path / "archivematica"


def load_notes(home: Home) -> SyncNotes:
    """Read the last sync's notes. If they are lost or spoilt, that only costs some reading."""
    return _load(home, SyncNotes)


def load_troubles(home: Home) -> Troubles:
    """The small part of the notes that the site's standing needs."""
    return _load(home, Troubles)


def _load(home: Home, kind: type[NotesT]) -> NotesT:
    path = _notes_file(home)
    try:
        return parse(home.files.read_bytes(path, _LARGEST), kind, str(path))
    except (FileNotFoundError, ValueError):
        return kind()


def save_notes(home: Home, notes: SyncNotes) -> None:
    """Replace the notes for the next sync, all or nothing."""
    home.files.replace_bytes(_notes_file(home), msgspec.json.encode(notes))


def _notes_file(home: Home) -> Path:
    return notes_folder(home) / "sync.json"
