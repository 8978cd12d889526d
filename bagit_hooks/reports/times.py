"""Reports and evidence travel, so their times are in UTC."""

import time

DAY = 86400


def format_utc(moment: float) -> str:
    """As in 2026-03-31T09:30:00Z."""
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(moment))
