"""Rules 15 to 24 of the list in `peers/witnessing/rules.py`: what a bucket's listing means.

This module does no I/O, beyond reading the `History` that it is handed.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from icat_plugin.base.errors import TamperedError
from icat_plugin.base.times import DAY
from icat_plugin.buckets.layout import parse_token_name
from icat_plugin.buckets.settings import Bucket
from icat_plugin.peers.identity.site import Card
from icat_plugin.peers.protocol.environment import ObjectVersion
from icat_plugin.peers.protocol.statements import SignedToken, check_token
from icat_plugin.treappad import History, Token

_LONGEST_WARNING = 60 * DAY


class HeldToken(NamedTuple):
    """A token that a bucket holds, and when its lock ends."""

    token: Token
    until: float


@dataclass
class Listing:
    """A listing, sorted into tokens and the rest. No signature has been checked yet."""

    tokens: dict[SignedToken, list[ObjectVersion]] = field(
        default_factory=lambda: defaultdict(list)
    )
    markers: int = 0
    junk: int = 0

    def add(self, version: ObjectVersion, card: Card) -> None:
        """Take in one entry. A delete marker hides nothing (rule 16)."""
        self.markers += version.is_marker
        if signed := parse_token_name(version.name, card):
            self.tokens[signed] += [] if version.is_marker else [version]
        else:
            self.junk += not version.is_marker


@dataclass(frozen=True)
class BucketVerdict:
    """What a listing says of a history. `meddling` counts the junk and the delete markers."""

    contradictions: tuple[SignedToken, ...]
    newest_agreeing: SignedToken | None
    meddling: int


def judge(listing: Listing, history: History, kept: Iterable[SignedToken] = ()) -> BucketVerdict:
    """Hold every token against the history, with those `kept` from before (rules 17 to 19)."""
    contradictions = {one for one in kept if not is_in(history, one.token) and is_genuine(one)}
    newest, junk = None, listing.junk
    for signed in sorted(listing.tokens, key=lambda one: -one.snapshot):
        agrees = is_in(history, signed.token)
        if agrees and newest:
            continue
        if not is_genuine(signed):
            junk += 1
        elif not agrees:
            contradictions.add(signed)
        elif listing.tokens[signed]:
            newest = signed
    ordered = sorted(contradictions, key=lambda one: (one.snapshot, one.authenticator))
    return BucketVerdict(tuple(ordered), newest, junk + listing.markers)


def is_in(history: History, token: Token) -> bool:
    """Whether the history has that snapshot. Unlike `History.extends`, it checks no proof."""
    return token.number < len(history) and history.token(token.number) == token


def is_genuine(signed: SignedToken) -> bool:
    """Whether a token from `parse_token_name` bears the signature of the card it was read with."""
    try:
        check_token(signed, signed.origin)
    except TamperedError:
        return False
    return True


def trusted_starts(
    bucket: Bucket, pin: Token | None, remembered: HeldToken | None, now: float
) -> list[Token]:
    """The tokens from which a quick check may start, newest first (rule 15)."""
    starts = [
        bucket.pinned,
        pin,
        remembered.token if remembered and remembered.until > now else None,
    ]
    return sorted(filter(None, starts), key=lambda token: -token.number)


def is_full_lock(bucket: Bucket, until: float, now: float) -> bool:
    """Whether a new object's lock is about as long as the bucket gave when it was enrolled."""
    return until - now >= bucket.lock_seconds * 3 / 4


def is_fresh_lock(bucket: Bucket, until: float, now: float) -> bool:
    """Whether a lock has half its life left, so that a seal need not store the token again."""
    return until - now >= bucket.lock_seconds / 2


def is_lock_ending(bucket: Bucket, until: float, now: float) -> bool:
    """Whether a lock ends so soon that the administrator should be told."""
    return until - now < min(bucket.lock_seconds / 4, _LONGEST_WARNING)


def is_conclusive(buckets_pass: Sequence[bool], bearable_liars: int) -> bool:
    """Whether the buckets let a verify or a seal pass that nothing contradicts (rule 22)."""
    return all(buckets_pass) or bearable_liars > 0
