"""Raise an alert for each concern that has become a warning or damage, or is a later addition.

What was announced is remembered in a file, so an alert does not depend on the job table. It is
remembered only after the message is queued, so a crash may repeat an alert but cannot lose one.
"""

import hashlib
import logging
from collections.abc import Collection, Iterator
from contextlib import suppress

from icat_plugin.base import formats, stored
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.concerns import Concern, concerns_folder
from tasks.alerts.announce import send_message
from tasks.alerts.look import Look

log = logging.getLogger(__name__)

_MOST_ITEMS = 200


class _Announced(stored.Versioned, frozen=True):
    """A mark for each concern, and each item of one, that was announced and has not ended."""

    FORMAT = formats.STANDING_NOTES

    marks: frozenset[str] = frozenset()


def announce_concerns(home: Home, now: float | None = None) -> list[Concern]:
    """Look at the site, and announce in one message what is new. Returns those concerns."""
    folder = concerns_folder(home)
    home.files.ensure_folder(folder)
    # The look is taken under the lock, or an older view could undo what a newer one announced.
    with home.files.lock(folder / "announce.lock"), Look(home, now) as look:
        known = _announced(home)
        concerns = look.standing.concerns
        due = [one for one in concerns if _is_for_an_alert(one)]
        new = [one for one in due if not known.issuperset(_marks(one))]
        if new:
            _send(home, new, known, len(due) - len(new))
        marks = {mark for one in due for mark in _marks(one)}
        # A concern has not ended if it is still a notice, or if it could not be looked at.
        lasting = {mark for one in concerns for mark in _marks(one)}
        marks |= known if look.facts.unreadable else known & lasting
        if marks != known:
            stored.save(home.files, folder / "announced.json", _Announced(frozenset(marks)))
    return new


def _is_for_an_alert(concern: Concern) -> bool:
    return concern.level != "notice" if concern.alert is None else concern.alert


def _announced(home: Home) -> frozenset[str]:
    with suppress(ValueError):
        if saved := stored.load(home.files, concerns_folder(home) / "announced.json", _Announced):
            return saved.marks
    return frozenset()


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
