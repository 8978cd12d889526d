"""What an administrator does with a locked bucket: enrol it, remove it, or extend its locks."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from urllib.parse import urlsplit

from icat_plugin.base.errors import ContradictedError, InconclusiveError, NotFoundError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.network import is_loopback, is_plain_address
from icat_plugin.base.s3 import s3_client, split_address
from icat_plugin.base.text import counted
from icat_plugin.base.units import format_duration
from icat_plugin.buckets import known, layout, rules
from icat_plugin.buckets.checking import BucketCheck
from icat_plugin.buckets.probe import prove_lock
from icat_plugin.buckets.settings import (
    Bucket,
    Location,
    buckets_file,
    change_buckets,
    find_bucket,
    load_buckets,
)
from icat_plugin.buckets.store import open_store, within_limits
from icat_plugin.concerns import end_concern, keep_concern, kept_concerns
from icat_plugin.damage import BUCKET_CONTRADICTED
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.roster import Role, change_roster, load_roster
from icat_plugin.peers.identity.site import Card
from icat_plugin.peers.protocol.environment import REAL, BucketStore, Environment
from icat_plugin.peers.protocol.notes import unacknowledged_losses
from icat_plugin.pin import configuration_warnings
from icat_plugin.treappad.checks import SnapshotProgress

_NAMES_STAY = (
    "A preserver is sent the whole catalog, with the name of every file. While an object is "
    "locked, nobody can erase those names: not you, not the provider, and not for a legal demand."
)


@dataclass(frozen=True)
class Enrolled:
    """A bucket as it was written into the configuration, and what it does not protect."""

    bucket: Bucket
    warnings: tuple[str, ...]


def locate_for(
    home: Home, address: str, endpoint: str = "", profile: str = "", ca_file: str = ""
) -> Location:
    """Where a bucket is. What is not given is as enrolled, or else as the AWS settings say."""
    name, prefix = split_address(address)
    parts = prefix.split("/") if prefix else []
    if {"", ".", ".."} & set(parts) or "\\" in prefix or not prefix.isprintable():
        raise UsageError(
            f"{address} has a prefix that some servers would change.",
            "Use plain names with one slash between them, as in s3://bucket/icat.",
        )
    address = "/".join([f"s3://{name}", *parts])
    if was := next((one.location for one in load_buckets(home) if one.address == address), None):
        endpoint, profile = endpoint or was.endpoint, profile or was.profile
        ca_file = ca_file or was.ca_file
    elif not endpoint:
        found = s3_client(profile=profile).meta.endpoint_url
        endpoint = "" if (urlsplit(found).hostname or "").endswith(".amazonaws.com") else found
    if endpoint and not _is_safe(endpoint):
        raise UsageError(
            "That endpoint cannot be used for a locked bucket.",
            "Write it like https://s3.example.org. Plain HTTP is allowed only for this machine, "
            "since anyone on the network could hide a token.",
        )
    return Location(address, endpoint.rstrip("/"), profile, ca_file and os.path.abspath(ca_file))


def add_bucket(
    home: Home,
    location: Location,
    role: Role,
    approve: Callable[[list[str]], None],
    *,
    is_replacing: bool = False,
    progress: SnapshotProgress | None = None,
    environment: Environment = REAL,
) -> Enrolled:
    """Prove the lock, verify the whole catalog, store it, and only then enrol the bucket.

    `approve` is shown what cannot be undone, and may raise to stop it. With `is_replacing`, the
    bucket starts a new series of tokens, so that those it holds no longer count.
    """
    store, buckets = open_store(location, environment), load_buckets(home)
    before = next((one for one in buckets if one.address == location.address), None)
    others = [one for one in buckets if one is not before]
    lock_seconds, warnings = prove_lock(location.address, store, environment)
    with _open(home, location, store, environment) as origin:
        signer = Signer.load(home)
        doubts = list(_doubts(origin, before, signer.card, store, environment))
        if doubts and not is_replacing:
            raise ContradictedError(
                f"Nothing was changed. {' '.join(doubts)}",
                "Run `icat recover`. If this catalog and this key are the right ones, run this "
                "again with --replace.",
            )
        # Each of two buckets would otherwise forbid replacing the other.
        verified = origin.verify(True, progress=progress, buckets=[] if is_replacing else others)
        if verified.result == "inconclusive":
            raise InconclusiveError(
                "Nothing was changed, since the catalog could not be confirmed.",
                " ".join(verified.warnings),
            )
        if lines := list(_to_approve(role, before, lock_seconds, doubts, is_replacing)):
            approve(lines)
        if losses := unacknowledged_losses(origin.history, load_roster(home)):
            change_roster(home, lambda was: was.with_losses(tuple(map(str, losses))))
        series = before.series if before and not is_replacing else environment.random(8).hex()
        bucket = Bucket(location, role, signer.card, series, str(verified.token), lock_seconds)
        with _undone_on_failure(home, bucket, before):
            _fill(BucketCheck(home, origin.pad, bucket, environment, store), progress)
            _save(home, location.address, bucket)
    return Enrolled(bucket, (*warnings, *configuration_warnings(home)))


def remove_bucket(home: Home, address: str) -> None:
    """Stop relying on a bucket. Its objects stay where they are."""
    address = address.rstrip("/")
    if address not in known.known_addresses(home):
        find_bucket(home, address)
    _save(home, address, None)
    known.forget(home, address)
    end_concern(home, BUCKET_CONTRADICTED, address)


def extend_locks(
    home: Home,
    bucket: Bucket,
    seconds: float | None = None,
    progress: SnapshotProgress | None = None,
    environment: Environment = REAL,
) -> known.BucketState:
    """Lock all that the catalog needs for that long from now, by default as long as a new object.

    Only versions that hold the right bytes are extended, so junk is left to expire.
    """
    with Origin.open(home, environment) as origin:
        token = origin.verify(progress=progress, buckets=[bucket]).token
        check = BucketCheck(home, origin.pad, bucket, environment)
        check.look()
        if not check.held:
            check.store(token, progress)
        check.extend(int(environment.clock() + (seconds or bucket.lock_seconds)), progress)
    return check.state


def _is_safe(endpoint: str) -> bool:
    if not is_plain_address(endpoint):
        return False
    parts = urlsplit(endpoint)
    return parts.scheme == "https" or is_loopback(parts.hostname or "")


def _open(home: Home, location: Location, store: BucketStore, environment: Environment) -> Origin:
    with suppress(NotFoundError):
        return Origin.open(home, environment)
    if next(iter(store.versions(layout.ALL_SERIES)), None):
        raise UsageError(
            f"{location.address} holds a catalog's tokens, and this home has no catalog.",
            f"To get it back, run `icat recover --bucket {location.address} --card FILE`. For a "
            "new catalog, choose another prefix.",
        )
    return Origin.open_or_create(home, environment)


def _doubts(
    origin: Origin, before: Bucket | None, card: Card, store: BucketStore, environment: Environment
) -> Iterator[str]:
    """What enrolling this catalog would give up."""
    listing, enrolled = rules.Listing(), before.card if before else card
    folder = layout.series_folder(before.series) if before else layout.ALL_SERIES
    for version in within_limits(store.versions(folder), environment.clock):
        listing.add(version, enrolled)
    origin.refresh()
    history = origin.history
    if before:
        names = known.load_state(origin.home, before).contradictions
        kept = filter(None, (layout.parse_token_name(name, enrolled) for name in names))
        tokens = [one.token for one in rules.judge(listing, history, kept).contradictions]
        tokens.append(before.pinned)
    else:
        # With no card to go by, any of them may be this site's under an earlier key.
        tokens = [one.token for one in listing.tokens]
    if numbers := sorted(one.number for one in set(tokens) if not rules.is_in(history, one)):
        span = " to ".join(map(str, sorted({numbers[0], numbers[-1]})))
        yield (
            f"The bucket holds {counted(len(numbers), 'token')} of another history, for snapshot "
            f"{span}. This catalog ends at snapshot {origin.token.number}."
        )
    if enrolled.public_key != card.public_key:
        yield f"It was enrolled with the key {enrolled.fingerprint}, not {card.fingerprint}."
    yield from unacknowledged_losses(history, load_roster(origin.home)).values()


def _to_approve(
    role: Role, before: Bucket | None, lock_seconds: int, doubts: list[str], is_replacing: bool
) -> Iterator[str]:
    if role == "preserver" and not (before and before.role == role):
        yield _NAMES_STAY
        yield f"This bucket locks each object for {format_duration(lock_seconds)}."
    if is_replacing:
        yield from doubts or ["The bucket holds nothing that contradicts this catalog."]
        yield (
            "The tokens that it holds will no longer count, and any snapshot that this catalog "
            "lacks is given up. After a forgery, this would make the forgery the true catalog."
        )


@contextmanager
def _undone_on_failure(home: Home, bucket: Bucket, before: Bucket | None) -> Iterator[None]:
    """If the block fails, drop what it learnt of a series that was then not enrolled."""
    state = known.load_state(home, before or bucket)
    concerns = kept_concerns(home, BUCKET_CONTRADICTED)
    try:
        yield
    except BaseException:
        if not before:
            known.forget(home, bucket.address)
        elif before.series != bucket.series:
            known.change_state(home, before, lambda _: state)
            for concern in concerns:
                keep_concern(home, concern)
        raise


def _fill(check: BucketCheck, progress: SnapshotProgress | None) -> None:
    token = check.bucket.pinned
    check.look()
    check.store(token, progress)
    if check.refusal or not check.holds(token):
        raise InconclusiveError(
            f"The bucket was not enrolled. {check.refusal or check.failure}",
            "Run this again, and it goes on from where it stopped.",
        )


def _save(home: Home, address: str, bucket: Bucket | None) -> None:
    def change(was: tuple[Bucket, ...]) -> list[Bucket]:
        kept = [one for one in was if one.address != address]
        return sorted([*kept, *filter(None, [bucket])], key=lambda one: one.address)

    try:
        change_buckets(home, change)
    except PermissionError:
        raise UsageError(
            f"This user may not write {buckets_file(home)}.",
            "Run this as someone who may change the configuration.",
        ) from None
