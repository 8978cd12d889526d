"""Time: its lengths in seconds, the pauses between attempts, and the ways to write a moment."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime
from time import sleep

MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY

_MOST_STEPS = 64  # Past any longest pause, and far short of overflowing a float.


@dataclass(frozen=True)
class BackOff:
    """How long to pause, in seconds, between the attempts at something."""

    first: float
    longest: float
    growth: float = 2.0

    def pause_after(self, failures: int) -> float:
        """The pause that follows this many failures in a row, counted from one."""
        return min(self.first * self.growth ** min(failures - 1, _MOST_STEPS), self.longest)

    def attempts(self, most: int) -> Iterator[int]:
        """Count the attempts from one, and sleep between them. Leave the loop on success."""
        for number in range(1, most + 1):
            if number > 1:
                sleep(self.pause_after(number - 1))
            yield number


def format_utc(moment: float, layout: str = "%Y-%m-%dT%H:%M:%SZ") -> str:
    """A moment in UTC, for what travels. By default as in 2026-03-31T09:30:00Z."""
    return time.strftime(layout, time.gmtime(moment))


def format_date(moment: float) -> str:
    """A moment's day in UTC, as in 2026-03-31."""
    return format_utc(moment, "%Y-%m-%d")


def format_long_date(moment: float) -> str:
    """A moment's day in UTC, for a report's prose, as in "31 March 2026"."""
    return format_utc(moment, "%d %B %Y").lstrip("0")


def format_minute(moment: float) -> str:
    """A moment in UTC, for a report's tables, as in 2026-03-31 09:30."""
    return format_utc(moment, "%Y-%m-%d %H:%M")


def format_day(day: date) -> str:
    """A day for a page, as in "31 Mar 2026"."""
    return f"{day.day} {day:%b %Y}"


def format_period(moment: float, days_shown: int) -> str:
    """A moment's day, month or year in UTC, whichever suits a chart of so many days."""
    layout = "%d %b" if days_shown < 31 else "%b %Y" if days_shown < 732 else "%Y"
    return format_utc(moment, layout).lstrip("0")


def format_iso(moment: float) -> str:
    """A moment for JSON, as in 2026-03-31T09:30:00+00:00."""
    return datetime.fromtimestamp(moment, UTC).isoformat(timespec="seconds")


def format_local(moment: float) -> str:
    """A moment for the terminal, in this machine's time zone."""
    return time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(moment))


def format_readable(moment: float) -> str:
    """A moment for a page, as in "31 Mar 2026, 09:30 UTC". It may come from an edited file."""
    try:
        when = datetime.fromtimestamp(moment, UTC)
    except (OverflowError, OSError, ValueError):
        return "an impossible date"
    return f"{format_day(when)}, {when:%H:%M} UTC"
