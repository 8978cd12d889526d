"""The locked buckets: whether they answer, hold the newest snapshot, and stay locked."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from icat_plugin.base.errors import ContradictedError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.times import format_date
from icat_plugin.base.units import format_duration
from icat_plugin.buckets.known import BucketState, known_addresses, load_state
from icat_plugin.buckets.rules import is_lock_ending
from icat_plugin.buckets.settings import Bucket, buckets_file, load_buckets
from icat_plugin.concerns import Concern
from icat_plugin.peers.identity.settings import peer_settings
from icat_plugin.pin import configuration_concern
from tasks.alerts.look import Look, Topic
from tasks.alerts.standing import HeldOutside


@dataclass(frozen=True)
class OneBucket:
    """A bucket, what it last showed, and since when a snapshot has waited for it."""

    bucket: Bucket
    state: BucketState
    waiting_since: float | None


@dataclass(frozen=True)
class BucketFacts:
    """The enrolled buckets. `gone` are those that were in use, and are no longer in `file`."""

    buckets: Sequence[OneBucket]
    gone: Sequence[str]
    file: str
    longest_silence: float
    exposed: Concern | None

    @property
    def held_outside(self) -> HeldOutside:
        """What is set up."""
        roles = [one.bucket.role for one in self.buckets]
        return HeldOutside(bool(roles), "preserver" in roles)


def gather(look: Look) -> BucketFacts:
    """Read what the buckets last showed."""
    home, buckets = look.home, []
    for bucket in load_buckets(home):
        state, since = load_state(home, bucket), None
        if look.origin and state.held is not None and 0 <= state.held < look.origin.token.number:
            since = look.origin.history.record(state.held + 1).time
        buckets.append(OneBucket(bucket, state, since))
    gone = sorted(set(known_addresses(home)) - {one.bucket.address for one in buckets})
    exposed = configuration_concern(home) if buckets else None
    return BucketFacts(buckets, gone, str(buckets_file(home)), peer_settings(home).silence, exposed)


def watch(home: Home) -> None:
    """List the buckets. The round keeps what it learns."""
    with Look(home) as look, suppress(ContradictedError):
        if load_buckets(home) and look.origin:
            look.origin.ask_buckets()


def concerns(facts: BucketFacts, now: float) -> Iterator[Concern]:
    """Each bucket's. One that contradicts the catalog is the catalog topic's concern."""
    for address in facts.gone:
        yield Concern(
            "bucket_gone",
            "warning",
            f"The bucket {address} is no longer in the configuration",
            f"It was in use, but {facts.file} does not name it, so it is not asked.",
            "Restore that file and run `icat verify`, or run `icat bucket remove`.",
            address,
        )
    for one in facts.buckets:
        yield from _of_holding(one, facts.longest_silence, now)
        yield from _of_objects(one.bucket, one.state, now)
    if facts.exposed:
        yield facts.exposed


def _of_holding(one: OneBucket, longest_silence: float, now: float) -> Iterator[Concern]:
    state, address = one.state, one.bucket.address
    title = f"There is trouble with the bucket {address}"
    failing = partial(Concern, "bucket_failing", "warning", title, subject=address)
    if state.failure:
        hint = "Run `icat verify` once that is put right."
        yield failing(state.failure, hint, since=state.failing_since, patience="policy")
    elif state.heard_at is None or state.held is None:
        yield failing("Nothing is known of what it holds.", "Run `icat seal`.")
    elif abs(now - state.heard_at) > longest_silence:
        detail = f"It has not been checked for {format_duration(abs(now - state.heard_at))}."
        yield failing(detail, "Run `icat verify`, and keep `icat serve` running.")
    elif one.waiting_since is not None or state.refusal:
        yield Concern(
            "bucket_behind",
            "warning",
            f"The bucket {address} is not kept up to date",
            f"It holds snapshot {state.held:,}. {state.refusal}".rstrip(),
            "Run `icat seal`.",
            address,
            since=one.waiting_since,
            patience="policy",
        )
    elif one.bucket.role == "preserver" and (first := state.first_lacking) <= state.held:
        yield Concern(
            "bucket_incomplete",
            "warning",
            f"The bucket {address} may be unable to restore the catalog",
            f"It is not known to hold a sound, locked copy of snapshot {first:,}.",
            "Run `icat seal`, which stores what it lacks.",
            address,
        )


def _of_objects(bucket: Bucket, state: BucketState, now: float) -> Iterator[Concern]:
    ends = [end for end in (state.held_until, state.restorable_until) if end]
    if ends and is_lock_ending(bucket, min(ends), now):
        yield Concern(
            "bucket_lock_ending",
            "warning",
            f"A lock in the bucket {bucket.address} is running out",
            f"From {format_date(min(ends))}, whoever has its credentials can delete what the "
            "catalog needs.",
            "Run `icat bucket extend`, with credentials that may set a lock.",
            bucket.address,
        )
    if state.meddling:
        yield Concern(
            "bucket_meddled",
            "warning",
            f"Someone else has written in the bucket {bucket.address}",
            f"It holds {counted(state.meddling, 'delete marker or object')} that this site did "
            "not write. They hide nothing from ICAT.",
            "Replace its credentials, and remove any lifecycle rule. Then run `icat bucket add` "
            "with --replace.",
            bucket.address,
        )


TOPICS = [Topic("buckets", gather, concerns, watch)]
