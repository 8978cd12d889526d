"""Register new bags: one that was queued, a whole folder, and what arrives in a watched store."""

from typing import Any

from icat_plugin.base.home import Home
from icat_plugin.jobs.kind import Attempt, JobKind, Queue

_SHORTEST_LOOK_SECONDS = 1.0


def register(run: Attempt) -> dict[str, Any]:
    from tasks.ingest import register_queued

    return register_queued(run)


def enrol(run: Attempt) -> dict[str, Any]:
    from tasks.ingest import enrol_folders

    return enrol_folders(run)


def register_arrival(run: Attempt) -> dict[str, Any] | None:
    from tasks.watching import register_settled

    return register_settled(run)


def watch(run: Attempt) -> None:
    from tasks.watching import look_for_arrivals

    look_for_arrivals(run)


def _watch_interval(home: Home) -> float | None:
    from bagit_hooks.stores.settings import load_stores

    waits = [store.settle for store in load_stores(home) if store.watch and store.path]
    return max(min(waits) / 2, _SHORTEST_LOOK_SECONDS) if waits else None


# Storage may be away for a weekend, and an accepted bag should outlast that.
_ATTEMPTS = 80

KINDS = [
    JobKind("register", register, Queue.INGEST, attempts=_ATTEMPTS),
    JobKind("arrival", register_arrival, Queue.INGEST, attempts=_ATTEMPTS),
    JobKind("enrol", enrol, Queue.BULK, is_exclusive=True, attempts=_ATTEMPTS),
    JobKind("watch", watch, Queue.INGEST, every=_watch_interval),
]
