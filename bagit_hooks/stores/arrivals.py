"""Look through a watched store for bags that are not registered. This runs in a reader."""

import hashlib
import os
from collections.abc import Container, Iterator
from pathlib import Path
from typing import NamedTuple

from bagit_hooks.reading.orders import OnBytes
from bagit_hooks.stores.backends import backend_for
from icat_plugin.base.errors import InconclusiveError
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible

_UNFINISHED_ENDINGS = (".part", ".partial", ".filepart", ".tmp", ".crdownload")


class Sighting(NamedTuple):
    """The fingerprint of each new bag, and a sentence for each folder that could not be listed."""

    seen: dict[str, str]
    unlisted: dict[str, str]

    def note_unlisted(self, folder: str, reason: str) -> None:
        """Note why no new bag can be seen in a folder."""
        self.unlisted[folder] = visible(f"New bags in {folder} cannot be seen: {reason}")


def look_through(
    home: Home, root: str, registered: Container[str], on_bytes: OnBytes
) -> Iterator[Sighting]:
    """The one sighting of the store at `root`."""
    try:
        yield _sighting(home, root, registered, on_bytes)
    except InconclusiveError as error:
        (sighting := Sighting({}, {})).note_unlisted(root, str(error))
        yield sighting


def _sighting(home: Home, root: str, registered: Container[str], on_bytes: OnBytes) -> Sighting:
    def is_known(place: str) -> bool:
        on_bytes(0)
        return place in registered and place != root

    sighting, backend = Sighting({}, {}), backend_for(root)
    note = sighting.note_unlisted
    if backend.is_present(home, root) is False or os.path.isfile(root):
        note(root, "there is no such folder. Check the mount.")
    else:
        for place in backend.find_others(home, root, note, is_known):
            parts = Path(place).relative_to(root).parts
            if not parts:
                note(
                    root, "it looks like a bag itself. Move the tag files at its top into a folder."
                )
            elif root in registered:
                continue
            elif not any(p.startswith(".") or p.endswith(_UNFINISHED_ENDINGS) for p in parts):
                sighting.seen[place] = fingerprint(home, place, on_bytes)
    return sighting


def fingerprint(home: Home, place: str, on_bytes: OnBytes = lambda _: None) -> str:
    """Differs once anything at the place is written to, added, renamed or removed."""
    combined = 0
    for state in backend_for(place).file_states(home, place, on_bytes):
        combined ^= int.from_bytes(hashlib.sha256(ascii(state).encode()).digest())
    return f"{combined:x}"


def fingerprints(home: Home, place: str, on_bytes: OnBytes) -> list[str]:
    """`fingerprint`, as a question for a reader. It is empty if the store does not tell."""
    try:
        return [fingerprint(home, place, on_bytes)]
    except InconclusiveError:
        return [""]
