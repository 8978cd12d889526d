"""The geometry of the charts, in a box of 100 by 100. Their labels are ordinary text."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, timedelta
from itertools import accumulate
from typing import NamedTuple

from icat_admin.web.pages.words import WORST_FIRST, Tone, result_label

ACTIVITY_DAYS = 30
_GROWTH_POINTS = 60
_SHORTEST_GROWTH_DAYS = 30
# One damaged package among a million must still show.
_SMALLEST_SHARE = 1.5


class Segment(NamedTuple):
    """One coloured part of a stacked bar."""

    tone: Tone
    start: float
    length: float


class Column(NamedTuple):
    """One day's audit results in the chart of activity."""

    day: date
    counts: Counter[Tone]
    segments: list[Segment]

    @property
    def total(self) -> int:
        """How many audit results the day has."""
        return self.counts.total()


class Point(NamedTuple):
    """How many packages and bytes were held on one day."""

    day: date
    packages: int
    bytes: int


class Growth(NamedTuple):
    """The chart of holdings over time: its points, and the outline to draw."""

    points: list[Point]
    outline: str


def stacked(counts: Mapping[Tone, int], length: float = 100) -> list[Segment]:
    """Split a bar among the tones, so that even the smallest share can be seen."""
    total = sum(counts.values())
    shares = {
        tone: max(length * counts[tone] / total, _SMALLEST_SHARE)
        for tone in reversed(WORST_FIRST)
        if counts.get(tone)
    }
    scale = min(100 / sum(shares.values()), 1) if shares else 1
    lengths = [round(share * scale, 2) for share in shares.values()]
    starts = (round(start, 2) for start in accumulate(lengths, initial=0.0))
    return list(map(Segment, shares, starts, lengths))


def by_tone(results: Mapping[str, int]) -> Counter[Tone]:
    """Add up counts of audit results by the tone in which each is shown."""
    counts: Counter[Tone] = Counter()
    for result, number in results.items():
        counts[result_label(result).tone] += number
    return counts


def activity(checks: Iterable[tuple[str, str, int]], today: date) -> list[Column]:
    """A column for each recent day, from the audit log's checks by day and result."""
    days = [today - timedelta(back) for back in reversed(range(ACTIVITY_DAYS))]
    counts: dict[str, Counter[Tone]] = {day.isoformat(): Counter() for day in days}
    for day, result, number in checks:
        if day in counts:
            counts[day][result_label(result).tone] += number
    busiest = max(1, *(of_day.total() for of_day in counts.values()))
    return [
        Column(day, of_day, stacked(of_day, 100 * of_day.total() / busiest))
        for day, of_day in zip(days, counts.values(), strict=True)
    ]


def growth(added: Sequence[tuple[str, int, int]], today: date) -> Growth:
    """The running totals at even steps, from the audit log's additions by day."""
    # A registration dated in the future, or not at all, is still held today.
    rows = sorted((min(day or "~", today.isoformat()), count, size) for day, count, size in added)
    days = [day for day, _, _ in rows]
    packages = list(accumulate((count for _, count, _ in rows), initial=0))
    sizes = list(accumulate((size for _, _, size in rows), initial=0))
    first = date.fromisoformat(max(days[0], "1970-01-01")) if days else today
    span = max((today - first).days + 1, _SHORTEST_GROWTH_DAYS)
    steps = min(span, _GROWTH_POINTS)
    points = []
    for step in range(steps + 1):
        day = today - timedelta(round(span * (1 - step / steps)))
        reached = bisect_right(days, day.isoformat())
        points.append(Point(day, packages[reached], sizes[reached]))
    outline = " ".join(
        f"{100 * step / steps:.2f},{100 - 100 * point.bytes / max(sizes[-1], 1):.2f}"
        for step, point in enumerate(points)
    )
    return Growth(points, outline)
