"""What a report covers: a period, and perhaps one store. No I/O."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from icat_plugin.base.errors import UsageError

_DATE = re.compile(r"([0-9]{4})(?:-([0-9]{1,2})(?:-([0-9]{1,2}))?)?")


@dataclass(frozen=True)
class Scope:
    """A report's store, and its period: from `since` up to, and without, `until`."""

    since: float = 0
    until: float = math.inf
    store: str = ""

    def __contains__(self, moment: float) -> bool:
        return self.since <= moment < self.until


def parse_scope(since: str = "", until: str = "", store: str = "") -> Scope:
    """Read a report's scope from what a user typed.

    Each bound is a year, a month or a day in UTC, and all of it is included.
    """
    start = _span("start", since)[0] if since else 0
    end = _span("end", until)[1] if until else math.inf
    if end <= start:
        raise UsageError(f"The period ends ({until}) before it starts.", "Check the dates.")
    return Scope(max(0, start), end, store)


def _span(bound: str, text: str) -> tuple[float, float]:
    match = _DATE.fullmatch(text.strip())
    try:
        if not match:
            raise ValueError(text)
        year, month, day = (int(part or 1) for part in match.groups())
        start = datetime(year, month, day, tzinfo=UTC)
        if match[3]:
            end = start + timedelta(days=1)
        elif match[2]:
            end = (start + timedelta(days=31)).replace(day=1)
        else:
            end = start.replace(year=year + 1)
    except (ValueError, OverflowError):
        raise UsageError(
            f"The period's {bound}, {text[:40]!r}, is not a date.",
            "Give a year, a month or a day, as in 2026, 2026-03 or 2026-03-31.",
        ) from None
    return start.timestamp(), end.timestamp()
