"""Register bags for a job, ask for the seal, and say what was refused."""

from __future__ import annotations

import os
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from bagit_hooks.stores.settings import Store, Stores
from icat_plugin.base.errors import InconclusiveError, NotFoundError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted, visible
from icat_plugin.jobs.adding import REGISTER, REGISTER_IN_BULK, RegisterArguments
from icat_plugin.jobs.database import writing
from icat_plugin.jobs.kind import (
    AnnouncedError,
    Attempt,
    Handler,
    JobResult,
    LaterError,
)
from tasks.alerts.announce import known_faults, report_faults, report_news
from tasks.kinds._reading import bulk_reading
from tasks.kinds.catalog import announcing_tampering, request_seal

if TYPE_CHECKING:
    from bagit_hooks.operations.register import Candidate, Registered, Registration
    from bagit_hooks.operations.searching import Skipped

# Storage may be away for a weekend, and an accepted bag should outlast that.
ATTEMPTS = 80
_SCOPE = "ingest"
_MOST_LISTED = 1000
_MOST_ERRORS_A_BAG = 20
_AWAIT_RECOVERY_SECONDS = 60
_SHORTEST_PAUSE_SECONDS = 1.0


class RegisterResult(JobResult, frozen=True):
    """How many bags had each result, and the first of the bags, those with errors foremost."""

    totals: Mapping[Any, int]
    packages: list[Registered]


class SearchResult(RegisterResult, frozen=True):
    """The same, with the first of the things that a search passed over."""

    skipped: tuple[Skipped, ...]


def register_queued(run: Attempt[RegisterArguments]) -> RegisterResult:
    """Register the bags that a hook or a command has queued."""
    skipped: list[Skipped] = []
    candidates = _candidates(run, skipped)
    registration = register_candidates(
        run, candidates, progress=run.bytes_progress, skipped=skipped
    )
    return conclude(run, registration, is_bulk=False)


def register_in_bulk(run: Attempt[RegisterArguments]) -> RegisterResult:
    """What is registered is not read again, so a run that was stopped goes on where it was."""
    skipped: list[Skipped] = []
    candidates = _candidates(run, skipped)
    with bulk_reading(run) as options:
        registration = register_candidates(
            run, candidates, skip_known=True, keep_hours=True, skipped=skipped, **options
        )
    result = conclude(run, registration, is_bulk=True)
    if registration.postponed:
        stores, now = Stores(run.home), time.time()
        waits = {stores.of(bag.place, bag.root).seconds_until_open(now) for bag in candidates}
        raise LaterError(
            min(waits - {0}, default=_SHORTEST_PAUSE_SECONDS),
            f"Outside the store's hours, with {counted(registration.postponed, 'bag')} to go.",
        )
    return result


def register_candidates(
    run: Attempt[Any], candidates: Sequence[Candidate], **options: Any
) -> Registration:
    """Register the bags that were found, and leave the seal to a later job."""
    from bagit_hooks.operations.register import register

    try:
        with announcing_tampering(run.home):
            registration = register(run.home, candidates, who=run.asked_by, seal=False, **options)
    except AnnouncedError as error:
        reason = f"Waiting for the catalog to be recovered. {error}"
        raise LaterError(_AWAIT_RECOVERY_SECONDS, reason) from None
    # Also for "unchanged": an earlier attempt may have been killed before it could ask.
    if any(bag.result not in ("refused", "unchecked") for bag in registration.packages):
        request_seal(run.home)
    return registration


def conclude(run: Attempt[Any], registration: Registration, *, is_bulk: bool) -> RegisterResult:
    """Alert on what was refused or doubted, and have the job retried for what was unreadable."""
    bags = registration.packages
    _announce(run.home, bags)
    unread = [bag for bag in bags if bag.result == "unchecked"]
    if unread and not registration.postponed:
        more = f" Nor could {counted(len(unread) - 1, 'other bag')}." if unread[1:] else ""
        raise InconclusiveError(f"{unread[0].place} could not be read.{more}", _errors(unread[0]))
    if not is_bulk and (refused := [bag for bag in bags if bag.result == "refused"]):
        raise AnnouncedError(f"{refused[0].place} was refused. {_errors(refused[0])}")
    listed = sorted(bags, key=lambda bag: not bag.errors)[:_MOST_LISTED]
    totals = Counter(bag.result for bag in bags)
    if registration.skipped:
        return SearchResult(totals, listed, registration.skipped[:_MOST_LISTED])
    return RegisterResult(totals, listed)


def forget_removed_refusals(home: Home) -> None:
    """Taking a refused bag away mends its fault."""
    from bagit_hooks.stores.looking import known_gone

    gone = known_gone(home, [fault.key for fault in known_faults(home) if fault.scope == _SCOPE])
    if gone:
        report_faults(home, _SCOPE, "", {}, mended=gone)


def arrived_in(store: Store, place: str) -> Candidate:
    """Named as if the whole store had been registered."""
    from bagit_hooks.operations.register import Candidate
    from bagit_hooks.reading import expected_bytes

    return Candidate(place, root=str(store.path), size=expected_bytes(Path(place)))


def _announce(home: Home, bags: Sequence[Registered]) -> None:
    refused = {bag.place: _describe(bag) for bag in bags if bag.result == "refused"}
    taken = [bag for bag in bags if bag.result not in ("refused", "unchecked")]
    subject = f"Registration: {counted(len(refused), 'bag')} refused"
    report_faults(home, _SCOPE, subject, refused, mended=[bag.place for bag in taken])
    if doubted := {f"doubt {bag.place}": _describe(bag) for bag in taken if bag.errors}:
        report_news(home, f"Registration: {counted(len(doubted), 'package')} in doubt", doubted)


def _describe(bag: Registered) -> str:
    what = "was refused" if bag.result == "refused" else "was registered with a lasting mark"
    lines = [f"{bag.place} {what}:", *(f"  {line}" for line in bag.errors[:_MOST_ERRORS_A_BAG])]
    return "\n".join(map(visible, lines))


def _errors(bag: Registered) -> str:
    return " ".join(bag.errors[:_MOST_ERRORS_A_BAG])


def _candidates(run: Attempt[RegisterArguments], skipped: list[Skipped]) -> Sequence[Candidate]:
    from bagit_hooks.operations.register import find_candidates

    if run.arguments.are_arrivals:
        stores, places = Stores(run.home), list(filter(os.path.lexists, run.arguments.paths))
        watch_afresh(run.home, set(run.arguments.paths).difference(places))
        return [arrived_in(stores.of(place), place) for place in places]
    try:
        if run.arguments.is_posted:
            return _posted(run.home, run.arguments.paths)
        asked = run.arguments
        return find_candidates(
            run.home, asked.paths, asked.id, as_folders=asked.are_folders, skipped=skipped
        )
    except NotFoundError as error:
        # It was there when the job was accepted, so its storage may only be unmounted.
        raise InconclusiveError(error.message, "Check the mount, or cancel the job.") from None


def _posted(home: Home, paths: Sequence[str]) -> list[Candidate]:
    """A link may have been put in since the hook was called, and may lie in a folder of bags."""
    from bagit_hooks.operations.register import find_candidates
    from bagit_hooks.stores.posted import place_in_store

    found = find_candidates(home, [place_in_store(home, path) for path in paths])
    for candidate in found:
        place_in_store(home, candidate.place)
    return [replace(candidate, may_return=False) for candidate in found]


def watch_afresh(home: Home, places: Iterable[str]) -> None:
    """For bags that a job passes over. If one still looks the same, nothing else would queue it."""
    with writing(home) as database:
        rows = [(os.fsencode(place),) for place in places]
        database.executemany("DELETE FROM arrivals WHERE place = ? AND is_queued", rows)


HANDLERS = [
    Handler(REGISTER, register_queued, attempts=ATTEMPTS),
    Handler(REGISTER_IN_BULK, register_in_bulk, attempts=ATTEMPTS),
]
