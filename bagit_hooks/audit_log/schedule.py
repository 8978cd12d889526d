"""What is due, and in which order. No I/O.

The times come from the audit log, which an attacker can edit. So a time in the future counts as
never, and scheduled runs add a few packages at random.
"""

import random
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from bagit_hooks.stores.settings import Store

# What could not be checked is tried again this soon, if its interval is longer.
_RETRY_SECONDS = 3600
# A copy is overdue once a tenth of its interval has passed since it fell due.
_GRACE = 1.1


class Times(NamedTuple):
    """When a copy last had a verdict, and when one was last sought. Zero is never."""

    checked: float = 0
    attempted: float = 0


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


def is_due(interval: float, checked: float, attempted: float, now: float) -> bool:
    """Whether a copy's interval has passed, and it was not attempted too recently."""
    checked, attempted = _believed(checked, now), _believed(attempted, now)
    return (not checked or now - checked >= interval) and (
        now - attempted >= min(interval, _RETRY_SECONDS)
    )


def is_overdue(interval: float, checked: float, recorded: float, now: float) -> bool:
    """Whether a copy has gone unread for well over its interval.

    Recording a copy reads it in full, so that starts the clock too.
    """
    return now - max(_believed(checked, now), _believed(recorded, now)) > interval * _GRACE


def in_order(
    planned: Iterable[PlannedCheck], times: dict[tuple[str, str], Times], now: float
) -> list[PlannedCheck]:
    """Sort the longest untried first, so that unreadable copies do not use up every budget."""
    return sorted(planned, key=lambda one: _believed(times.get(one[:2], Times()).attempted, now))


def split_due(
    planned: Iterable[PlannedCheck], times: dict[tuple[str, str], Times], now: float
) -> tuple[list[PlannedCheck], list[PlannedCheck]]:
    """Split the planned checks into those that are due and the others."""
    due: list[PlannedCheck] = []
    others: list[PlannedCheck] = []
    for one in planned:
        checked, attempted = times.get(one[:2], Times())
        (due if is_due(one.store.interval or 0, checked, attempted, now) else others).append(one)
    return due, others


def spot_checks(
    others: list[PlannedCheck], number: int, now: float, chance: random.Random
) -> list[PlannedCheck]:
    """Choose up to `number` copies at random from the stores that are open."""
    reachable = [one for one in others if not one.store.seconds_until_open(now)]
    return chance.sample(reachable, min(number, len(reachable)))


def within(
    planned: Iterable[PlannedCheck], budget: Budget, keep_hours: bool, clock: Callable[[], float]
) -> Iterator[PlannedCheck]:
    """The planned checks that may start, each decided as it comes up. No budget stops the first."""
    started = clock()
    packages: set[str] = set()
    spent = 0
    for one in planned:
        is_out_of_time = budget.seconds is not None and clock() - started >= budget.seconds
        is_out_of_bytes = budget.bytes is not None and spent + one.size > budget.bytes
        if packages and (is_out_of_time or is_out_of_bytes):
            return
        if len(packages) == budget.packages and one.id not in packages:
            continue
        if not (keep_hours and one.store.seconds_until_open(clock())):
            packages.add(one.id)
            spent += one.size
            yield one


def _believed(time: float, now: float) -> float:
    return time if 0 < time <= now else 0
