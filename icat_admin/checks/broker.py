"""Whether Redis answers and agrees on the time, and which hash-only workers read for this site."""

import time
from collections.abc import Iterator
from contextlib import closing

from icat_admin.checks import Diagnosis, good, warning
from icat_plugin.base.errors import InconclusiveError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.units import format_duration
from tasks.broker.site_code import holds_a_site, site_code
from tasks.settings import broker_settings

_CLOCK_TOLERANCE_SECONDS = 60


def check(home: Home) -> Iterator[Diagnosis]:
    """Try Redis, if the settings name it as the broker."""
    settings = broker_settings(home)
    if not settings.url:
        yield good("broker", "No Redis is set, so workers are woken through a folder in the home.")
        return
    from redis import RedisError

    from tasks.hashing.link import WorkerList, open_redis

    # A code made up on a hash-only machine would be taken for that of the catalog's host.
    site = site_code(home) if holds_a_site(home) else settings.site
    try:
        with closing(open_redis(settings)) as client:
            listed = WorkerList(client, site)
            workers, others = listed.slots(), listed.count_of_other_sites()
            outdated = listed.count_of_release_0_1()
            skew = abs(client.time()[0] - time.time())
    except (RedisError, OSError, TypeError, ValueError) as error:
        raise InconclusiveError(
            f"Redis does not answer: {error}",
            "Start it, or correct ICAT_BROKER_URL and broker.ca_file. No job is lost meanwhile.",
        ) from None
    if skew > _CLOCK_TOLERANCE_SECONDS:
        message = f"The clocks of this host and of Redis differ by {format_duration(skew)}."
        yield warning("clock", message, "Turn on time synchronisation (NTP) on both.")
    if not site:
        yield good("broker", "Redis answers.")
        yield warning(
            "broker",
            "This home holds no site, and so has no site code.",
            "On the catalog's host, run `icat init`. On a hash-only machine, set ICAT_BROKER_SITE "
            "to the code that `icat doctor` shows on the host.",
        )
        return
    ours = counted(len(workers), "hash-only worker")
    yield good("broker", f"Redis answers, with {ours}. The site code is {site}.")
    advice = f"Set ICAT_BROKER_SITE={site} on each machine that reads for this site"
    if outdated:
        message = (
            f"This site gives no work to {counted(outdated, 'hash-only worker')} of release 0.1."
        )
        yield warning("broker", message, f"{advice}, and upgrade ICAT there.")
    if others and not workers:
        message = "The hash-only workers on this Redis all read for other site codes."
        yield warning("broker", message, f"{advice}, if there is one.")
    if settings.site not in ("", site):
        message = f"broker.site is {settings.site}, but the site in this home is {site}."
        yield warning("broker", message, "Remove it here. Only hash-only workers use the setting.")
