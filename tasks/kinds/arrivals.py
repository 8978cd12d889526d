"""Find the new bags in watched stores, and register each once it has stopped changing.

It looks rather than listens, because a network file system reports no change made elsewhere.
"""

import os
import sqlite3
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from functools import partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from bagit_hooks.stores.apart import TICK_SECONDS, ReaderLostError
from bagit_hooks.stores.arrivals import Sighting, fingerprints, look_through
from bagit_hooks.stores.looking import LOOK_SECONDS, ask_store
from bagit_hooks.stores.settings import Store, Stores, load_stores
from icat_plugin.base.errors import NotFoundError
from icat_plugin.base.home import Home
from icat_plugin.jobs.adding import REGISTER_IN_BULK, RegisterArguments
from icat_plugin.jobs.database import reading, writing
from icat_plugin.jobs.kind import Arguments, Attempt, Handler, JobKind, JobResult, LaterError, Queue
from icat_plugin.jobs.table import add_job
from tasks.alerts.announce import known_faults, report_faults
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

T = TypeVar("T")

ARRIVAL = JobKind("arrival", Queue.INGEST, RegisterArguments)
LOOK_FOR_ARRIVALS = JobKind("watch", Queue.INGEST, Arguments)
_SHORTEST_LOOK_SECONDS = 1.0
_WHO = "watched store"
# More than this at once is a whole store arriving, which must not hold up new bags.
MOST_ARRIVALS_AT_ONCE = 100
# A copy that has stalled looks like an invalid bag, so the alert waits this many settling times.
PATIENCE = 60
WAIT_SECONDS = 15
_SCOPE = "watching"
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


class _Background(Generic[T]):
    """Work in a thread, which a job waits for only during its first seconds."""

    def __init__(self, work: Callable[[], T]) -> None:
        self.is_taken = False
        self._result: Future[T] = Future()
        self._patience_ends = time.monotonic() + WAIT_SECONDS
        threading.Thread(target=self._run, args=(work,), daemon=True).start()

    @property
    def is_over(self) -> bool:
        return self._result.done()

    def wait(self, meanwhile: Callable[[], None]) -> None:
        while not self.is_over and time.monotonic() < self._patience_ends:
            wait([self._result], TICK_SECONDS)
            meanwhile()

    def take(self) -> T:
        self.is_taken = True
        return self._result.result()

    def _run(self, work: Callable[[], T]) -> None:
        try:
            self._result.set_result(work())
        except Exception as error:  # noqa: BLE001 - raised again in the job that takes it
            self._result.set_exception(error)


_under_way: dict[tuple[Path, str | None], _Background[Any]] = {}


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


def look_for_arrivals(run: Attempt[Arguments]) -> None:
    """Look through the watched stores, and queue each new bag that has stopped changing.

    A store that is slow or hangs is not waited for. Its look goes on, and a later job takes it up.
    """
    home, stores = run.home, Stores(run.home)
    watched = {store.name: store for store in stores.configured if store.watch and store.path}
    looks = {name: _look(home, store) for name, store in watched.items()}
    tidying = _in_background(home, None, lambda: partial(forget_removed_refusals, home))
    under_way: list[_Background[Any]] = [*looks.values(), tidying]
    for one in under_way:
        one.wait(partial(run.progress, 0, 0, "bags"))
    sightings = {name: look.take() for name, look in looks.items() if look.is_over}
    if tidying.is_over:
        tidying.take()
    unlisted = {at: why for one in sightings.values() for at, why in one.unlisted.items()}
    unknown = watched.keys() - sightings.keys()
    faults = [fault.key for fault in known_faults(home) if fault.scope == _SCOPE]
    mended = [at for at in faults if at not in unlisted and stores.of(at).name not in unknown]
    report_faults(home, _SCOPE, "A watched store cannot be read", unlisted, mended=mended)
    seen = {
        place: mark
        for name, sighting in sightings.items()
        for place, mark in sighting.seen.items()
        if stores.of(place).name == name
    }
    rows, now = load_arrivals(home), time.time()
    before = {place: one for place, one in rows.items() if stores.of(place).name not in unknown}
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
    if arrival is None or not _is_still_settled(run.home, place, arrival, store):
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


def _is_still_settled(home: Home, place: str, arrival: Arrival, store: Store) -> bool:
    if time.time() - arrival.since < store.settle:
        return False
    try:
        (mark,) = ask_store(home, store, partial(fingerprints, home, place), LOOK_SECONDS)
    except ReaderLostError:
        return False  # It is watched afresh, and holds up no other bag meanwhile.
    return mark == arrival.fingerprint


def _jobs_for(places: list[str]) -> list[tuple[JobKind[RegisterArguments], RegisterArguments]]:
    if len(places) > MOST_ARRIVALS_AT_ONCE:
        return [(REGISTER_IN_BULK, RegisterArguments(tuple(places), are_arrivals=True))]
    return [(ARRIVAL, RegisterArguments((place,))) for place in places]


def _look(home: Home, store: Store) -> _Background[Sighting]:
    """The look through this store that is under way, or else a new one."""
    root = store.path or ""

    def look(registered: set[str]) -> Sighting:
        try:
            (sighting,) = ask_store(home, store, partial(look_through, home, root, registered))
        except ReaderLostError as error:
            (sighting := Sighting({}, {})).note_unlisted(root, f"the store is silent. {error}")
        return sighting

    return _in_background(home, root, lambda: partial(look, _registered_places(home, root)))


def _in_background(
    home: Home, name: str | None, prepare: Callable[[], Callable[[], T]]
) -> _Background[T]:
    key = (home.path, name)
    if key not in _under_way or _under_way[key].is_taken:
        _under_way[key] = _Background(prepare())
    return _under_way[key]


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
    Handler(LOOK_FOR_ARRIVALS, look_for_arrivals, every=_watch_interval),
]
