"""What is due, and in which order. No I/O.

The times come from the audit log, which an attacker can edit. So a time in the future counts as
never, and scheduled runs add a few packages at random.
"""

import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from bagit_hooks.packages.volumes import checked_label, split_volume
from bagit_hooks.reading.results import encode_path
from bagit_hooks.stores.settings import Store
from icat_plugin.base.errors import NotFoundError, UsageError
from icat_plugin.base.times import DAY

# What could not be checked is tried again this soon, if its interval is longer.
_RETRY_SECONDS = 3600
# A copy is overdue once a tenth of its interval has passed since it fell due.
_GRACE = 1.1
# A copy whose check was started this often without an end is named, and then rests.
MOST_UNFINISHED = 3
_MOST_NAMED = 20


class Times(NamedTuple):
    """When a copy last had a verdict, and when one was last sought. Zero is never.

    `unfinished` counts the checks in a row that never ended, and `started` dates the last of them.
    """

    checked: float = 0
    attempted: float = 0
    unfinished: int = 0
    started: float = 0


_NEVER = Times()


class PlannedCheck(NamedTuple):
    """A copy that a run means to check, with its size in bytes."""

    id: str
    place: str
    size: int
    store: Store


@dataclass(frozen=True)
class Budget:
    """The most that one run may do. None is no limit."""

    packages: int | None = None
    bytes: int | None = None
    seconds: float | None = None


@dataclass
class Lull:
    """What a worker remembers from its last walk through the catalog: when each store is next due.

    With it, a scheduled run that has nothing to do costs the same for any number of packages. It
    is kept only in memory, where nobody who can edit the home can forge it, and for a day at most.
    """

    state: object = None
    since: float = 0
    due: list[tuple[Store, float]] = field(default_factory=list)
    has_lasted: bool = False

    def note(
        self,
        state: object,
        planned: Iterable[PlannedCheck],
        times: dict[tuple[str, str], Times],
        now: float,
    ) -> None:
        """Remember a walk. `state` must differ whenever a walk could find anything else."""
        first: dict[str, tuple[Store, float]] = {}
        for one in planned:
            due = due_at(one.store.interval or 0, times.get(one[:2], _NEVER), now)
            if one.store.name not in first or due < first[one.store.name][1]:
                first[one.store.name] = one.store, due
        self.state, self.since, self.due = state, now, list(first.values())

    def lasts(self, state: object, now: float, wants_spot_checks: bool) -> bool:
        """Whether a walk would still find nothing to start. `has_lasted` keeps the answer."""
        self.has_lasted = (
            state == self.state
            and 0 <= now - self.since < DAY
            and all(
                store.seconds_until_open(now) or (now < due and not wants_spot_checks)
                for store, due in self.due
            )
        )
        return self.has_lasted


def is_due(interval: float, checked: float, attempted: float, now: float) -> bool:
    """Whether a copy's interval has passed, and it was not attempted too recently."""
    checked, attempted = _believed(checked, now), _believed(attempted, now)
    return (not checked or now - checked >= interval) and (
        now - attempted >= min(interval, _RETRY_SECONDS)
    )


def due_at(interval: float, times: Times, now: float) -> float:
    """From when `is_due` holds, if nothing else happens to the copy."""
    checked, attempted = _believed(times.checked, now), _believed(times.attempted, now)
    return max(checked and checked + interval, attempted + min(interval, _RETRY_SECONDS))


def is_overdue(interval: float, checked: float, recorded: float, now: float) -> bool:
    """Whether a copy has gone unread for well over its interval.

    Recording a copy reads it in full, so that starts the clock too.
    """
    return now - max(_believed(checked, now), _believed(recorded, now)) > interval * _GRACE


def rules_in_sql(intervals: Mapping[str, float], default: float, now: float) -> tuple[str, str]:
    """`is_due` and `is_overdue` as tests of a row of the table `copies`, for counting quickly.

    `intervals` has those of the stores that are configured.
    """

    def is_old(column: str, age: Callable[[float], float]) -> str:
        cases = [
            f"WHEN x'{encode_path(name).hex()}' THEN {now - age(interval)!r}"
            for name, interval in intervals.items()
            if interval != default
        ]
        since = repr(now - age(default))
        since = f"CASE store {' '.join(cases)} ELSE {since} END" if cases else since
        return f"({column} <= {since} OR {column} > {now!r} OR {column} <= 0)"

    waited = is_old("attempted", lambda interval: min(interval, _RETRY_SECONDS))
    late = [is_old(one, lambda interval: interval * _GRACE) for one in ("checked", "recorded")]
    return f"({is_old('checked', float)} AND {waited})", f"({' AND '.join(late)})"


def selected(
    planned: list[PlannedCheck], store: str | None, volume: str | None, *, is_by_id: bool
) -> list[PlannedCheck]:
    """The checks of one store or volume, or else all that are online.

    A package that was named by its id and has no online copy is read in its offline store. Only a
    person can tell which volume is mounted, so a copy on one is never read unless it is named.
    """
    planned = [one for one in planned if store in (None, one.store.name)]
    unlabelled = [one for one in planned if not split_volume(one.place)[0]]
    if store is None and volume is None:
        online = {one.id for one in unlabelled if not one.store.offline}
        return [c for c in unlabelled if not c.store.offline or (is_by_id and c.id not in online)]
    labels = sorted({split_volume(one.place)[0] for one in planned} - {""})
    known = f"The volumes are: {', '.join(labels[:_MOST_NAMED]) or 'none'}."
    if volume is None and labels and not unlabelled:
        raise UsageError(f"Say with --volume which volume of {store} is mounted.", known)
    if volume is None:
        return unlabelled
    if (label := checked_label(volume)) not in labels:
        raise NotFoundError(f"No copy to check is on the volume {volume}.", known)
    return [one for one in planned if split_volume(one.place)[0] == label]


def in_order(
    planned: Iterable[PlannedCheck], times: dict[tuple[str, str], Times], now: float
) -> list[PlannedCheck]:
    """Sort the longest untried first, so that unreadable copies do not use up every budget.

    A copy whose last check never ended goes to the back, since it may end this run too.
    """

    def rank(one: PlannedCheck) -> tuple[bool, float]:
        own = times.get(one[:2], _NEVER)
        return own.unfinished > 0, max(_believed(own.attempted, now), _believed(own.started, now))

    return sorted(planned, key=rank)


def by_turns(planned: Iterable[PlannedCheck]) -> list[PlannedCheck]:
    """Take from each store in turn, so that one store's backlog cannot use up every budget."""
    stores: dict[str, list[PlannedCheck]] = {}
    for one in planned:
        stores.setdefault(one.store.name, []).append(one)
    ranked = [pair for checks in stores.values() for pair in enumerate(checks)]
    return [one for _, one in sorted(ranked, key=lambda pair: pair[0])]


def split_due(
    planned: Iterable[PlannedCheck], times: dict[tuple[str, str], Times], now: float
) -> tuple[list[PlannedCheck], list[PlannedCheck]]:
    """Split the planned checks into those that are due and the others."""
    due: list[PlannedCheck] = []
    others: list[PlannedCheck] = []
    for one in planned:
        checked, attempted, *_ = times.get(one[:2], _NEVER)
        (due if is_due(one.store.interval or 0, checked, attempted, now) else others).append(one)
    return due, others


def spot_checks(
    others: list[PlannedCheck], number: int, now: float, chance: random.Random
) -> list[PlannedCheck]:
    """Choose up to `number` copies at random from the stores that are open."""
    reachable = [one for one in others if not one.store.seconds_until_open(now)]
    return chance.sample(reachable, min(number, len(reachable)))


def within(
    planned: Iterable[PlannedCheck], budget: Budget, keep_hours: bool, now: float
) -> Iterator[PlannedCheck]:
    """The planned checks that fit the budget's packages and bytes. No budget stops the first."""
    packages: set[str] = set()
    spent = 0
    for one in planned:
        if packages and budget.bytes is not None and spent + one.size > budget.bytes:
            return
        if len(packages) == budget.packages and one.id not in packages:
            continue
        if not (keep_hours and one.store.seconds_until_open(now)):
            packages.add(one.id)
            spent += one.size
            yield one


def in_time(
    planned: Iterable[PlannedCheck], budget: Budget, keep_hours: bool, clock: Callable[[], float]
) -> Iterator[PlannedCheck]:
    """One lane's checks that may still start, each decided as it comes up. The first always may."""
    started = clock()
    for number, one in enumerate(planned):
        if number and budget.seconds is not None and clock() - started >= budget.seconds:
            return
        if not (keep_hours and one.store.hours and one.store.seconds_until_open(clock())):
            yield one


def _believed(time: float, now: float) -> float:
    return time if 0 < time <= now else 0
