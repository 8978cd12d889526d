"""Lengths of time in seconds, and every way in which ICAT writes a moment."""

import time
from datetime import UTC, datetime

MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY


def format_utc(moment: float, layout: str = "%Y-%m-%dT%H:%M:%SZ") -> str:
    """A moment in UTC, for what travels. By default as in 2026-03-31T09:30:00Z."""
    return time.strftime(layout, time.gmtime(moment))


def format_date(moment: float) -> str:
    """A moment's day in UTC, as in 2026-03-31."""
    return format_utc(moment, "%Y-%m-%d")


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
    return f"{when.day} {when:%b %Y, %H:%M} UTC"
