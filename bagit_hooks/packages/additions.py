"""What was added to the catalog later. An attacker can append, so none of this is ever quiet."""

import hashlib
from collections.abc import Iterator

import msgspec

from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.records import Event
from icat_plugin.origin import Origin


class Addition(msgspec.Struct, frozen=True):
    """Something that was added to the catalog after the fact.

    `kind` is an event's, a notice's, or "irregular". `key` is the same at every reading.
    """

    key: str
    kind: str
    text: str
    id: str = ""
    snapshot: int | None = None
    time: float | None = None
    who: str = ""


def additions(origin: Origin) -> Iterator[Addition]:
    """Every later addition to the catalog. It walks every package."""
    yield from catalog_additions(origin)
    for package in Holdings(origin):
        yield from package_additions(package)


def catalog_additions(origin: Origin) -> Iterator[Addition]:
    """The additions that concern the whole catalog: its notes."""
    for notice in origin.notes():
        key = _key(notice.kind, notice.snapshot, notice.text)
        yield Addition(key, notice.kind, notice.text, snapshot=notice.snapshot, time=notice.time)


def package_additions(package: Package) -> Iterator[Addition]:
    """A package's events after its registration, and its irregular entries."""
    for event in package.events[1:]:
        key = _key(event.kind, package.id, event.number)
        text = f"{package.id}: {describe_event(event)}"
        yield Addition(key, event.kind, text, package.id, event.snapshot, event.time, event.who)
    for number, sentence in enumerate(package.irregular):
        key = _key("irregular", package.id, number, sentence)
        yield Addition(key, "irregular", f"{package.id}: {sentence}", package.id)


def describe_event(event: Event) -> str:
    """What happened, by whom and why, as a sentence with no capital."""
    copy = f"the copy at {event.old_place} was " if event.old_place else ""
    instead = f" in place of {event.old_place}" if event.old_place else ""
    what = {
        "registered": f"registered at {event.place}",
        "copy": f"a copy was added at {event.place}",
        "accepted": f"version {event.version} was accepted at {event.place}{instead}",
        "moved": f"moved from {event.old_place} to {event.place}",
        "withdrawn": f"{copy}withdrawn",
        "rehashed": f"{event.algorithm} digests were added to version {event.version}",
        "repaired": f"the copy at {event.place} was repaired",
        "explained": f"its {event.explains} mark was explained",
    }[event.kind]
    return f"{what} by {event.who}" + (f": {event.reason}" if event.reason else "")


def _key(kind: str, *identity: object) -> str:
    return f"{kind}:{hashlib.sha256(ascii(identity).encode()).hexdigest()[:24]}"
