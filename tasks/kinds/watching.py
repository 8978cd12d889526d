"""Find the new bags in watched stores, and register each once it has stopped changing.

It looks rather than listens, because a network file system reports no change made elsewhere.
"""

import hashlib
import os
import sqlite3
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from bagit_hooks.stores.settings import Store, Stores, load_stores
from icat_plugin.base.errors import NotFoundError
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.jobs.adding import REGISTER_IN_BULK, RegisterArguments
from icat_plugin.jobs.database import reading, writing
from icat_plugin.jobs.kind import Arguments, Attempt, Handler, JobKind, JobResult, LaterError, Queue
from icat_plugin.jobs.table import add_job
from tasks.alerts.announce import report_faults
from tasks.broker.connection import wake
from tasks.kinds.catalog import announcing_tampering, has_started, request_seal
from tasks.kinds.registration import (
    ATTEMPTS,
    RegisterResult,
    arrived_in,
    conclude,
    forget_removed_refusals,
    register_candidates,
    watch_afresh,
)

ARRIVAL = JobKind("arrival", Queue.INGEST, RegisterArguments)
WATCH = JobKind("watch", Queue.INGEST, Arguments)
_SHORTEST_LOOK_SECONDS = 1.0
_WHO = "watched store"
# More than this at once is a whole store arriving, which must not hold up new bags.
MOST_ARRIVALS_AT_ONCE = 100
# A copy that has stalled looks like an invalid bag, so the alert waits this many settling times.
PATIENCE = 60
_UNFINISHED_ENDINGS = (".part", ".partial", ".filepart", ".tmp", ".crdownload")
# For each store, the state of the catalog and its places then. Listing them is slow.
_registered: dict[str, tuple[object, set[str]]] = {}


class PassedOver(JobResult, frozen=True):
    """The result for an arrival that was not registered after all."""

    note: str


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
    """What was last seen of each new bag in a watched store, by its place."""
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


def _walk(place: str) -> Iterator[tuple[str, os.stat_result]]:
    """What vanishes or cannot be read is passed over: the registration will say so."""
    for path in _paths(place):
        try:
            yield path, os.lstat(path)
        except OSError:
            continue


def _paths(place: str) -> Iterator[str]:
    from bagit_hooks.reading import stored_parts

    yield from map(str, stored_parts(place))
    for folder, folders, files in os.walk(place):
        yield from (os.path.join(folder, name) for name in folders + files)


def look_for_arrivals(run: Attempt[Arguments]) -> None:
    """Look through the watched stores, and queue each new bag that has stopped changing."""
    home, stores = run.home, Stores(run.home)
    watched = [store for store in stores.configured if store.watch and store.path]
    seen: dict[str, str] = {}
    unlisted: dict[str, str] = {}
    for store in watched:
        for place in _new_places(home, store, unlisted):
            if stores.of(place).name == store.name:
                seen[place] = fingerprint(place)
                run.progress(len(seen), 0, "bags", place)
    report_faults(home, "watching", "A watched store cannot be read", unlisted)
    forget_removed_refusals(home)
    before, now = load_arrivals(home), time.time()
    arrivals = observe(before, seen, now)
    settled = [
        place
        for place, arrival in arrivals.items()
        if not arrival.is_queued and now - arrival.since >= stores.of(place).settle
    ]
    arrivals |= {place: arrivals[place]._replace(is_queued=True) for place in settled}
    if arrivals != before:
        with writing(home) as database:
            save_changes(database, before, arrivals)
            jobs = [
                add_job(database, kind, arguments, asked_by=_WHO, now=now)
                for kind, arguments in _jobs_for(settled)
            ]
        wake(home, jobs)


def register_settled(run: Attempt[RegisterArguments]) -> RegisterResult | PassedOver:
    """Register a bag that arrived in a watched store, if it is still as it was seen."""
    (place,) = run.arguments.paths
    arrival, store = load_arrivals(run.home).get(place), Stores(run.home).of(place)
    if arrival is None or not _is_still_settled(place, arrival, store):
        watch_afresh(run.home, [place])
        if has_started(run.home):  # An attempt that was killed may have registered it.
            request_seal(run.home)
        return PassedOver("It has changed, gone or been registered since it was queued.")
    registration = register_candidates(run, [arrived_in(store, place)], progress=run.bytes_progress)
    (bag,) = registration.packages
    patience_left = arrival.since + PATIENCE * store.settle - time.time()
    if bag.result == "refused" and patience_left > 0:
        raise LaterError(patience_left, f"It may be half copied, and waits. {bag.errors[0]}")
    return conclude(run, registration, is_bulk=False)


def _is_still_settled(place: str, arrival: Arrival, store: Store) -> bool:
    return time.time() - arrival.since >= store.settle and fingerprint(place) == arrival.fingerprint


def _jobs_for(places: list[str]) -> list[tuple[JobKind[RegisterArguments], RegisterArguments]]:
    if len(places) > MOST_ARRIVALS_AT_ONCE:
        return [(REGISTER_IN_BULK, RegisterArguments(tuple(places), are_arrivals=True))]
    return [(ARRIVAL, RegisterArguments((place,))) for place in places]


def _new_places(home: Home, store: Store, unlisted: dict[str, str]) -> Iterator[str]:
    from bagit_hooks.reading import find_bags

    def note(folder: Path, reason: str) -> None:
        unlisted[str(folder)] = visible(f"New bags in {folder} cannot be seen: {reason}")

    assert store.path is not None
    root = Path(store.path)
    if not os.path.isdir(root):
        note(root, "there is no such folder. Check the mount.")
        return
    registered = _registered_places(home, store.path)
    for path in find_bags(root, on_unreadable=note, folder_stores=Stores(home).folder_stores):
        parts = path.relative_to(store.path).parts
        is_in_transit = any(p.startswith(".") or p.endswith(_UNFINISHED_ENDINGS) for p in parts)
        if not parts:
            note(path, "it looks like a bag itself. Move the tag files at its top into a folder.")
        elif not is_in_transit and registered.isdisjoint(map(str, (path, *path.parents))):
            yield str(path)


def _registered_places(home: Home, folder: str) -> set[str]:
    from bagit_hooks.packages.holdings import Holdings
    from icat_plugin.origin import Origin

    try:
        with announcing_tampering(home), Origin.open(home) as origin:
            state = (origin.token, origin.pending)
            if folder not in _registered or _registered[folder][0] != state:
                places = {place for _, place in Holdings(origin).places_under(folder)}
                _registered[folder] = (state, places)
            return _registered[folder][1]
    except NotFoundError:
        return set()


def _watch_interval(home: Home) -> float | None:
    waits = [store.settle for store in load_stores(home) if store.watch and store.path]
    return max(min(waits) / 2, _SHORTEST_LOOK_SECONDS) if waits else None


HANDLERS = [
    Handler(ARRIVAL, register_settled, attempts=ATTEMPTS),
    Handler(WATCH, look_for_arrivals, every=_watch_interval),
]
