"""Whether Redis answers, and agrees on the time."""

import time
from collections.abc import Iterator
from contextlib import closing

from icat_admin.checks import Finding, good, warning
from icat_plugin.errors import InconclusiveError
from icat_plugin.home import Home
from icat_plugin.text import counted
from icat_plugin.units import format_duration
from tasks.settings import broker_settings

_CLOCK_TOLERANCE_SECONDS = 60


def check(home: Home) -> Iterator[Finding]:
    settings = broker_settings(home)
    if not settings.url:
        yield good("broker", "The embedded transport is in use, and needs no server.")
        return
    from redis import RedisError

    from tasks.hashing.link import Roster, open_redis

    try:
        with closing(open_redis(settings)) as client:
            workers = Roster(client).slots()
            skew = abs(client.time()[0] - time.time())
    except (RedisError, OSError, TypeError, ValueError) as error:
        raise InconclusiveError(
            f"Redis does not answer: {error}",
            "Start it, or correct ICAT_BROKER_URL and broker.ca_file. No job is lost meanwhile.",
        ) from None
    yield good("broker", f"Redis answers, with {counted(len(workers), 'hash-only worker')}.")
    if skew > _CLOCK_TOLERANCE_SECONDS:
        message = f"The clocks of this host and of Redis differ by {format_duration(skew)}."
        yield warning("clock", message, "Turn on time synchronisation (NTP) on both.")
