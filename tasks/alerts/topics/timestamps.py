"""Timestamps: whether a site that has an authority really gets them."""

from collections.abc import Iterator
from dataclasses import dataclass

from bagit_hooks.evidence.stamping import TIMESTAMP_FAILS, stamped_tokens, timestamp_settings
from icat_plugin.base.home import Home
from icat_plugin.base.times import DAY
from icat_plugin.concerns import Concern, end_concern, kept_concerns
from icat_plugin.peers.protocol.notes import waiting_since
from tasks.alerts.look import Look, Topic


@dataclass(frozen=True)
class TimestampFacts:
    """Since when a snapshot has waited for a stamp, unless a failure already says why."""

    unstamped_since: float | None = None


def gather(look: Look) -> TimestampFacts:
    """Find the newest stamped snapshot."""
    home = look.home
    if not (timestamp_settings(home).url and look.origin) or kept_concerns(home, TIMESTAMP_FAILS):
        return TimestampFacts()
    history = look.origin.history
    newest = next(filter(history.extends, reversed(stamped_tokens(home))), None)
    return TimestampFacts(waiting_since(history, newest.number if newest else None))


def watch(home: Home) -> None:
    """A site that has given up its authority has no failure left."""
    if not timestamp_settings(home).url:
        end_concern(home, TIMESTAMP_FAILS)


def concerns(facts: TimestampFacts, now: float) -> Iterator[Concern]:
    """A snapshot has waited for more than a day."""
    if facts.unstamped_since is not None and now > facts.unstamped_since + DAY:
        yield Concern(
            "timestamp_overdue",
            "warning",
            "The catalog's token has not been timestamped",
            "A snapshot has waited for more than a day.",
            "Run `icat timestamp`, and keep `icat serve` running.",
            since=facts.unstamped_since + DAY,
            patience="peer",
            alert_patience="policy",
        )


TOPICS = [Topic("timestamps", gather, concerns, watch)]
