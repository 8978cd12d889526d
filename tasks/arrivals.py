"""Watched stores: tell when a new bag has stopped changing.

It looks rather than listens, because a network file system reports no change made elsewhere.
"""

import hashlib
import os
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from icat_plugin.base.home import Home
from icat_plugin.jobs.database import reading, writing


class Arrival(NamedTuple):
    """A bag that is not registered. It has looked the same `since` that time."""

    fingerprint: str
    since: float
    is_queued: bool = False


def fingerprint(place: str) -> str:
    """Differs once anything at the place is written to, added, renamed or removed."""
    combined = 0
    for path, status in _walk(place):
        # A copy may set the time of modification as it likes, but not the time of change.
        facts = (path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        combined ^= int.from_bytes(hashlib.sha256(ascii(facts).encode()).digest())
    return f"{combined:x}"


def observe(
    before: Mapping[str, Arrival], seen: Mapping[str, str], now: float
) -> dict[str, Arrival]:
    """Start the wait afresh for each place whose fingerprint is new."""
    arrivals = {}
    for place, mark in seen.items():
        old = before.get(place)
        is_same = old and old.fingerprint == mark and old.since <= now
        arrivals[place] = old if old and is_same else Arrival(mark, now)
    return arrivals


def load_arrivals(home: Home) -> dict[str, Arrival]:
    with reading(home) as database:
        rows = database.execute("SELECT place, fingerprint, since, is_queued FROM arrivals")
        return {os.fsdecode(place): Arrival(*rest) for place, *rest in rows}


def save_changes(
    database: sqlite3.Connection, before: Mapping[str, Arrival], after: Mapping[str, Arrival]
) -> None:
    """The other rows are left alone, since a job may have forgotten one meanwhile."""
    gone = [(os.fsencode(place),) for place in before.keys() - after.keys()]
    new = [(os.fsencode(place), *one) for place, one in after.items() if one != before.get(place)]
    database.executemany("DELETE FROM arrivals WHERE place = ?", gone)
    database.executemany("REPLACE INTO arrivals VALUES (?, ?, ?, ?)", new)


def watch_afresh(home: Home, places: Iterable[str]) -> None:
    """For bags that a job passes over. If one still looks the same, nothing else would queue it."""
    with writing(home) as database:
        rows = [(os.fsencode(place),) for place in places]
        database.executemany("DELETE FROM arrivals WHERE place = ? AND is_queued", rows)


def _walk(place: str) -> Iterator[tuple[str, os.stat_result]]:
    """What vanishes or cannot be read is passed over: the registration will say so."""
    for path in _paths(place):
        try:
            yield path, os.lstat(path)
        except OSError:
            continue


def _paths(place: str) -> Iterator[str]:
    yield place
    for folder, folders, files in os.walk(place):
        yield from (os.path.join(folder, name) for name in folders + files)
