"""Find the new bags in watched stores, and register each once it has settled."""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.reading import find_bags
from bagit_hooks.stores.settings import Store, Stores
from icat_plugin.base.errors import NotFoundError
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.jobs.database import writing
from icat_plugin.jobs.kind import Attempt, LaterError
from icat_plugin.jobs.table import add_job
from icat_plugin.origin import Origin
from tasks.alerts.announce import report_faults
from tasks.arrivals import Arrival, fingerprint, load_arrivals, observe, save_changes, watch_afresh
from tasks.catalog_state import announcing_tampering, has_started
from tasks.engine.broker import wake
from tasks.engine.queueing import request_seal
from tasks.ingest import arrived_in, conclude, forget_removed_refusals, record
from tasks.kinds import kind_named

_WHO = "watched store"
# More than this at once is a store being enrolled, which must not hold up new bags.
MOST_ARRIVALS_AT_ONCE = 100
# A copy that has stalled looks like an invalid bag, so the alert waits this many settling times.
PATIENCE = 60
_UNFINISHED_ENDINGS = (".part", ".partial", ".filepart", ".tmp", ".crdownload")
# For each store, the state of the catalog and its places then. Listing them is slow.
_registered: dict[str, tuple[object, set[str]]] = {}


def look_for_arrivals(run: Attempt) -> None:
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
                add_job(database, kind_named(kind), arguments, asked_by=_WHO, now=now)
                for kind, arguments in _jobs_for(settled)
            ]
        wake(home, jobs)


def register_settled(run: Attempt) -> dict[str, Any] | None:
    (place,) = run.arguments["paths"]
    arrival, store = load_arrivals(run.home).get(place), Stores(run.home).of(place)
    if arrival is None or not _is_still_settled(place, arrival, store):
        watch_afresh(run.home, [place])
        if has_started(run.home):  # An attempt that was killed may have registered it.
            request_seal(run.home)
        return {"note": "It has changed, gone or been registered since it was queued."}
    registration = record(run, [arrived_in(store, place)], progress=run.bytes_progress)
    (bag,) = registration.packages
    patience_left = arrival.since + PATIENCE * store.settle - time.time()
    if bag.result == "refused" and patience_left > 0:
        raise LaterError(patience_left, f"It may be half copied, and waits. {bag.errors[0]}")
    return conclude(run, registration, is_bulk=False)


def _is_still_settled(place: str, arrival: Arrival, store: Store) -> bool:
    return time.time() - arrival.since >= store.settle and fingerprint(place) == arrival.fingerprint


def _jobs_for(places: list[str]) -> list[tuple[str, dict[str, Any]]]:
    if len(places) > MOST_ARRIVALS_AT_ONCE:
        return [("enrol", {"paths": places, "are_arrivals": True})]
    return [("arrival", {"paths": [place]}) for place in places]


def _new_places(home: Home, store: Store, unlisted: dict[str, str]) -> Iterator[str]:
    def note(folder: Path, reason: str) -> None:
        unlisted[str(folder)] = visible(f"New bags in {folder} cannot be seen: {reason}")

    assert store.path is not None
    if not os.path.isdir(store.path):
        note(store.path, "there is no such folder. Check the mount.")
        return
    registered = _registered_places(home, str(store.path))
    for path in find_bags(store.path, on_unreadable=note):
        parts = path.relative_to(store.path).parts
        is_in_transit = any(p.startswith(".") or p.endswith(_UNFINISHED_ENDINGS) for p in parts)
        if not parts:
            note(path, "it looks like a bag itself. Move the tag files at its top into a folder.")
        elif not is_in_transit and str(path) not in registered:
            yield str(path)


def _registered_places(home: Home, folder: str) -> set[str]:
    try:
        with announcing_tampering(home), Origin.open(home) as origin:
            state = (origin.token, origin.pending)
            if folder not in _registered or _registered[folder][0] != state:
                places = {place for _, place in Holdings(origin).places_under(folder)}
                _registered[folder] = (state, places)
            return _registered[folder][1]
    except NotFoundError:
        return set()
