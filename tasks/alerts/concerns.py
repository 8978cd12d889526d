"""Raise an alert for each concern that has become a warning or damage, or is a later addition.

What was announced is remembered in a file, so an alert does not depend on the job table. It is
remembered only after the message is queued, so a crash may repeat an alert but cannot lose one.
"""

import hashlib
import logging
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

import msgspec

from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.base.times import MINUTE, BackOff
from icat_plugin.concerns import Concern, Notes, concerns_folder, load_notes, save_notes
from tasks.alerts.announce import send_message
from tasks.alerts.look import Look

log = logging.getLogger(__name__)

_NAME = "announced"
_MOST_ITEMS = 200
_UNTIL_UNLOCKED, _LOCK_ATTEMPTS = BackOff(first=0.01, longest=0.25), 120


class _Announced(Notes, frozen=True):
    """A mark for each concern, and each item of one, that was announced and has not ended.

    `first_seen` dates each concern whose alert has a time limit of its own.
    """

    marks: frozenset[str] = frozenset()
    first_seen: dict[str, float] = msgspec.field(default_factory=dict)


_unsaved: dict[Path, _Announced] = {}


def announce_concerns(
    home: Home, now: float | None = None, *, is_thorough: bool = False, leave: Collection[str] = ()
) -> list[Concern]:
    """Look at the site, and announce in one message what is new. Returns those concerns.

    The concerns of the topics in `leave` are left to a later look.
    """
    with ExitStack() as held:
        # The look is taken under the lock, or an older view could undo what a newer one announced.
        with suppress(OSError):
            _lock_if_possible(home, held)
        look = held.enter_context(Look(home, now, is_thorough=is_thorough, is_for_alerts=True))
        saved = load_notes(home, _NAME, _Announced)
        before = _unsaved.get(home.path, saved)
        known, concerns = before.marks, look.standing.concerns
        first_seen = _first_seen(look, before.first_seen)
        left = _codes_of(look, leave)
        due = [one for one in concerns if _is_for_an_alert(one) and one.code not in left]
        due = [one for one in due if not _is_waiting(one, look, first_seen)]
        new = [one for one in due if not known.issuperset(_marks(one))]
        if new:
            _send(home, new, known, len(due) - len(new))
        marks = {mark for one in due for mark in _marks(one)}
        # A concern has not ended if it is still a notice, or if it could not be looked at.
        lasting = {mark for one in concerns for mark in _marks(one)}
        marks |= known if look.facts.unreadable else known & lasting
        _remember(home, _Announced(frozenset(marks), first_seen), saved)
    return new


def forget_announced(home: Home) -> None:
    """Have every open concern announced again, since its message may have been lost."""
    saved = load_notes(home, _NAME, _Announced)
    _remember(home, _Announced(first_seen=saved.first_seen), saved)


def _lock_if_possible(home: Home, held: ExitStack) -> None:
    """Wait only so long, since the holder may be frozen. At worst an alert is then repeated."""
    folder = concerns_folder(home)
    home.files.ensure_folder(folder)
    for _ in _UNTIL_UNLOCKED.attempts(_LOCK_ATTEMPTS):
        with suppress(BlockingIOError):
            held.enter_context(home.files.lock(folder / "announce.lock", wait=False))
            return
    log.warning("Another process has held %s for a long time.", folder / "announce.lock")


def _remember(home: Home, notes: _Announced, saved: _Announced) -> None:
    """If the disk is full, this process remembers, so that an alert does not come at every look."""
    _unsaved.pop(home.path, None)
    if notes != saved:
        save_notes(home, _NAME, notes)
        if load_notes(home, _NAME, _Announced) != notes:
            _unsaved[home.path] = notes


def _codes_of(look: Look, names: Collection[str]) -> set[str]:
    topics = [topic for topic in look.facts.topics if topic.name in names]
    return {one.code for topic in topics for one in topic.rule(topic.facts, look.now)}


def _first_seen(look: Look, before: dict[str, float]) -> dict[str, float]:
    keys = [_spell(one) for one in look.standing.concerns if one.alert_patience]
    seen = {key: before.get(key, look.now) for key in keys}
    return before | seen if look.facts.unreadable else seen


def _is_waiting(concern: Concern, look: Look, first_seen: Mapping[str, float]) -> bool:
    """One that was first seen in the future, as after a wrong clock, does not wait."""
    if not concern.alert_patience:
        return False
    limit: float = getattr(look.facts.patience, concern.alert_patience)
    return limit > 0 and -MINUTE < look.now - first_seen[_spell(concern)] < limit


def _spell(concern: Concern) -> str:
    """A concern that has begun again between two looks waits again."""
    return _mark(concern, str(concern.since))


def _is_for_an_alert(concern: Concern) -> bool:
    return concern.level != "notice" if concern.alert is None else concern.alert


def _marks(concern: Concern) -> list[str]:
    return [_mark(concern, key) for key in concern.items or [""]]


def _mark(concern: Concern, item: str) -> str:
    identity = ascii((concern.code, concern.subject, concern.level == "damage", item))
    return hashlib.sha256(identity.encode()).hexdigest()[:24]


def _send(home: Home, new: list[Concern], known: Collection[str], older: int) -> None:
    subject = new[0].title + (f", and {len(new) - 1:,} more" if len(new) > 1 else "")
    parts = [part for concern in new for part in _paragraphs(concern, known)]
    if older:
        parts.append(f"Announced earlier and still open: {older:,}. `icat status` lists them.")
    log.warning("Alert: %s", visible(subject))
    send_message(home, subject, "\n\n".join(parts))


def _paragraphs(concern: Concern, known: Collection[str]) -> Iterator[str]:
    yield f"{visible(concern.message)}\n{visible(concern.hint)}"
    items = concern.items.items()
    texts = [text for key, text in items if text and _mark(concern, key) not in known]
    yield from texts[:_MOST_ITEMS]
    if len(texts) > _MOST_ITEMS:
        yield f"And {len(texts) - _MOST_ITEMS:,} more."
