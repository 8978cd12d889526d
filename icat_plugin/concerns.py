"""What a concern is, and how any part of ICAT keeps one that it has run into.

Code that sees something fail calls `keep_concern`, and code that sees the same thing work calls
`end_concern`. In between, the concern is part of the site's standing. Each lies in a file of its
own, so that it depends on neither database, and a damaged file hides no other.
"""

import logging
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec.structs import replace

from icat_plugin.base import formats, stored
from icat_plugin.base.errors import UpgradeNeededError
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible

log = logging.getLogger(__name__)

_MOST_NAMED = 3
Level = Literal["ok", "notice", "warning", "damage"]
LEVELS: tuple[Level, ...] = ("ok", "notice", "warning", "damage")
# The names of the time limits, which are the settings under [patience].
Patience = Literal["worker", "policy", "store", "alert", "peer", "overdue"]


class Concern(msgspec.Struct, frozen=True, omit_defaults=True):
    """Something that keeps a site from "all is well".

    `code` says what kind it is, and `subject` which store, peer or the like it is about. `title` is
    a short sentence with no full stop, `detail` gives the cause, and `hint` the next step. `page`
    is the address of one of the site's own pages that says more.

    One with `patience` is only a notice until that time limit has passed from `since`.

    An alert announces it when it first is a warning or damage, and again when `items` gains a key.
    The items' texts, which may have several lines, make up that alert. `alert` overrides this: true
    announces even a notice, and false leaves the alert to other code.

    A concern that a stop of the site would cause has `alert_patience`. Its alert then waits for
    that time limit from when it is first seen, so that a site that has just started can end it.
    """

    code: str
    level: Level
    title: str
    detail: str
    hint: str
    subject: str = ""
    since: float | None = None
    patience: Patience | None = None
    page: Annotated[str, msgspec.Meta(pattern=r"^(/[a-z][^\\]*)?$")] = ""
    items: dict[str, str] = {}
    alert: bool | None = None
    alert_patience: Patience | None = None

    @property
    def message(self) -> str:
        """What is wrong, and why."""
        return f"{self.title}. {self.detail}".rstrip()


class _Kept(stored.Versioned, frozen=True):
    """The content of a concern's file."""

    FORMAT = formats.CONCERN

    concern: Concern


class Notes(stored.Versioned, frozen=True):
    """What one topic remembers between looks. Give each field of a subclass a default."""

    FORMAT = formats.STANDING_NOTES


NotesT = TypeVar("NotesT", bound=Notes)


def keep_concern(home: Home, concern: Concern) -> None:
    """Keep a concern until `end_concern`. Kept again, it has the new words and its first `since`.

    It never raises, so a full or read-only home does not hide the failure that is being kept.
    """
    path, now = _file(home, concern.code, concern.subject), time.time()
    with _logging_failure():
        before = _load(home, path)
        times = [one.since for one in (before, concern) if one and one.since is not None]
        kept = replace(_storable(concern), since=min([now, *times]))
        if kept != before:
            home.files.ensure_folder(path.parent)
            with home.files.lock(path.parent / "lock"):
                stored.save(home.files, path, _Kept(kept))


def end_concern(home: Home, code: str, subject: str = "") -> None:
    """End a kept concern, on evidence that its cause is gone. Cheap if there is none."""
    _remove(home, [_file(home, code, subject)])


def keep_only(home: Home, code: str, concerns: Iterable[Concern]) -> None:
    """Keep these concerns and end all others of that code, after a look at every subject."""
    wanted = set()
    for concern in concerns:
        keep_concern(home, concern)
        wanted.add(_file(home, concern.code, concern.subject))
    with _logging_failure():
        _remove(home, [path for path in _files(home, code) if path not in wanted])


def kept_concerns(home: Home, code: str | None = None) -> list[Concern]:
    """The concerns that are kept: all, or those of one code."""
    return [concern for path in _files(home, code) if (concern := _load(home, path))]


def load_notes(home: Home, name: str, kind: type[NotesT]) -> NotesT:
    """The notes of that name. They are empty if the file is gone or damaged."""
    return stored.load_if_sound(home.files, notes_file(home, name), kind) or kind()


def save_notes(home: Home, name: str, notes: Notes) -> None:
    """Replace the notes of that name. A full or read-only home does without."""
    with _logging_failure():
        home.files.ensure_folder(concerns_folder(home))
        with home.files.lock(concerns_folder(home) / "notes.lock"):
            stored.save(home.files, notes_file(home, name), notes)


def notes_file(home: Home, name: str) -> Path:
    """Where the notes of that name lie."""
    return concerns_folder(home) / f"{name}.json"


def some_of(names: Sequence[str], total: int) -> str:
    """The first few names, for a concern's detail, as in "a, b, c and 2 more"."""
    shown = names[:_MOST_NAMED]
    return ", ".join(shown) + (f" and {total - len(shown):,} more" if total > len(shown) else "")


def concerns_folder(home: Home) -> Path:
    """The folder for all that is remembered of the site's standing."""
    return home.path / "standing"


def _file(home: Home, code: str, subject: str) -> Path:
    name = stored.file_name_for(visible(subject))
    return concerns_folder(home) / "concerns" / f"{code}.{name}.json"


def _files(home: Home, code: str | None) -> list[Path]:
    folder = concerns_folder(home) / "concerns"
    names = [name for name in stored.names_in(home.files, folder) if name.endswith(".json")]
    return [folder / name for name in names if code in (None, name.partition(".")[0])]


def _load(home: Home, path: Path) -> Concern | None:
    """Read a kept concern. A damaged file still stands for one, which the same evidence ends."""
    try:
        kept = stored.load(home.files, path, _Kept)
    except (ValueError, UpgradeNeededError):
        return Concern(
            path.name.partition(".")[0],
            "warning",
            "A concern was kept, and can no longer be read",
            f"Its file {visible(str(path))} is damaged, or a later release wrote it.",
            "Run `icat verify --deep` and `icat doctor`. If they find nothing, delete the file.",
            subject=visible(path.name),
        )
    return kept.concern if kept else None


def _remove(home: Home, paths: list[Path]) -> None:
    for path in paths:
        with _logging_failure(), suppress(FileNotFoundError):
            if home.files.exists(path):
                home.files.remove(path)
                home.files.sync_folder(path.parent)


def _storable(concern: Concern) -> Concern:
    """The concern with its texts escaped, since JSON can hold only valid Unicode."""
    texts = ("title", "detail", "hint", "subject", "page")
    items = {
        visible(key): "\n".join(map(visible, text.split("\n")))
        for key, text in concern.items.items()
    }
    return replace(concern, items=items, **{key: visible(getattr(concern, key)) for key in texts})


@contextmanager
def _logging_failure() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        log.info("What is known of a concern could not be stored: %s", visible(str(error)))
