"""Find the history to recover in locked buckets, and fetch its snapshots from them.

The rules are in `peers/witnessing/rules.py`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

from icat_plugin.base.errors import (
    ContradictedError,
    InconclusiveError,
    NotFoundError,
    TamperedError,
    UsageError,
)
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.times import format_minute
from icat_plugin.buckets import layout, rules
from icat_plugin.buckets.contents import versions_of
from icat_plugin.buckets.settings import Bucket, Location, load_buckets
from icat_plugin.buckets.store import open_store, within_limits
from icat_plugin.catalog_folder import holds_catalog
from icat_plugin.peers.identity.roster import load_roster
from icat_plugin.peers.identity.site import Card, is_set_up, load_site, set_up_site
from icat_plugin.peers.protocol.environment import Environment
from icat_plugin.peers.protocol.transfer import inflate
from icat_plugin.pin import load_pin
from icat_plugin.recovery.target import Target
from icat_plugin.treappad import History, Pad, Record, Token
from icat_plugin.treappad.format.changesets import decode_changes
from icat_plugin.treappad.snapshots import check_salt

_MOST_BRANCHES = 10
_ResultT = TypeVar("_ResultT")


@dataclass(frozen=True)
class BucketChoice:
    """What an administrator says to recover from, in place of the peers and all the buckets.

    `card` is needed for a bucket that is not enrolled. `token` chooses among forked histories.
    """

    location: Location | None = None
    card: Card | None = None
    token: Token | None = None


class BucketSource:
    """A bucket, as a source of tokens, records and change sets. Nothing in it is trusted."""

    def __init__(
        self, location: Location, card: Card, enrolled: Bucket | None, environment: Environment
    ) -> None:
        self.name = location.address
        self.card, self.enrolled = card, enrolled
        self._store, self._clock = open_store(location, environment), environment.clock
        self.history: History | None = None

    @property
    def has_snapshots(self) -> bool:
        """Whether it may hold more than tokens."""
        return not self.enrolled or self.enrolled.role == "preserver"

    def listing(self) -> rules.Listing:
        """Its tokens. With only a card to go by, those of every series, as a thief can add one."""
        listing, enrolled = rules.Listing(), self.enrolled
        folder = layout.series_folder(enrolled.series) if enrolled else layout.ALL_SERIES
        try:
            for version in within_limits(self._store.versions(folder), self._clock):
                listing.add(version, self.card)
        except InconclusiveError as error:
            hint = f"{error.hint} With --token TOKEN, a recovery needs no list of tokens."
            raise InconclusiveError(error.message, hint.lstrip()) from None
        return listing

    def start_of(self, token: Token) -> layout.SnapshotStart:
        """A snapshot's record, proved against its token."""
        return self._from_any_version(token, lambda start, _: start)

    def salt(self) -> bytes:
        """The salt that the first record of `history` commits to."""
        assert self.history
        first = self.history.record(0)

        def checked(start: layout.SnapshotStart, _: Iterator[bytes]) -> bytes:
            check_salt(first, start.salt)
            return start.salt

        return self._from_any_version(self.history.token(0), checked)

    def replay_onto(self, pad: Pad, record: Record) -> None:
        """Add that record's snapshot to the pad, from the first version that replays."""
        assert self.history
        self._from_any_version(
            self.history.token(record.number),
            lambda _, rest: pad.replay(record, decode_changes(inflate(rest))),
        )

    def _from_any_version(
        self, token: Token, take: Callable[[layout.SnapshotStart, Iterator[bytes]], _ResultT]
    ) -> _ResultT:
        """Give `take` each version of a snapshot until one is sound. The oldest goes first."""
        versions = list(within_limits(versions_of(self._store, token), self._clock))
        away = None
        for version in reversed(versions):
            try:
                with (
                    suppress(TamperedError, UsageError),
                    closing(self._store.read(version)) as data,
                ):
                    return take(*layout.split_object(token, data))
            except InconclusiveError as error:
                away = error  # A thief's version may be unreadable, as in cold storage.
        if away:
            raise away
        if versions:
            raise TamperedError(f"None of its {counted(len(versions), 'version')} is sound.")
        raise NotFoundError("It does not have that snapshot.")


def bucket_sources(
    home: Home, choice: BucketChoice | None, environment: Environment
) -> list[BucketSource]:
    """The bucket that was chosen, or else all that are enrolled."""
    buckets = load_buckets(home)
    if not (choice and choice.location):
        return [BucketSource(one.location, one.card, one, environment) for one in buckets]
    enrolled = next((one for one in buckets if one.address == choice.location.address), None)
    if not (card := choice.card or (enrolled.card if enrolled else None)):
        raise UsageError(
            f"{choice.location.address} is not enrolled here, so nothing says whose tokens count.",
            "Give this site's own card with --card.",
        )
    is_in_use = holds_catalog(home) or load_roster(home).origins
    if is_set_up(home) and is_in_use and (name := load_site(home).name) != card.name:
        raise UsageError(
            f"This home is that of {name}, and the card is that of {card.name}.",
            "Recover into an empty home.",
        )
    if enrolled and enrolled.card.public_key != card.public_key:
        enrolled = None
    return [BucketSource(choice.location, card, enrolled, environment)]


def take_name(home: Home, card: Card, environment: Environment) -> None:
    """Make the home that of the site on the card. A new home has a new key."""
    if not is_set_up(home) or load_site(home).name != card.name:
        set_up_site(home, card.name, random=environment.random)


class _Branch(NamedTuple):
    """A history that ends in `tip`. Its records are known only if it can be followed to 0."""

    tip: Token
    tokens: frozenset[Token]
    is_whole: bool


class BucketSearch:
    """Follows the tokens in the buckets back to snapshot 0, to see if they are of one history."""

    def __init__(
        self, home: Home, sources: Sequence[BucketSource], old: Pad | None, folder: Path
    ) -> None:
        self._home, self._sources, self._old, self._folder = home, sources, old, folder
        self._found: dict[Token, tuple[bytes, Token | None] | None] = {}
        self._remarks: list[str] = []

    def find(self, chosen: Token | None) -> Target:
        """The history to recover (rules 23 and 24). `chosen` is an administrator's own answer."""
        if chosen:
            branch = self._follow(chosen)
            if not branch.is_whole:
                raise NotFoundError(
                    f"Nothing here has the records that lead to the token {chosen}.",
                    "Check the token, or restore a backup.",
                )
        else:
            branch = self._only_branch()
        history = History(self._home.files, self._folder, None)
        self._home.files.ensure_folder(self._folder)
        history.append(map(self._record, sorted(branch.tokens, key=lambda one: one.number)))
        if history.newest != branch.tip:
            history.close()
            raise TamperedError(f"The records that lead to {branch.tip} contradict each other.")
        return Target(history, {}, {}, self._remarks, tuple(one.name for one in self._sources))

    def _only_branch(self) -> _Branch:
        tokens, branches = self._genuine_tokens(), list[_Branch]()
        while tokens and len(branches) < _MOST_BRANCHES:
            branches.append(self._follow(max(tokens, key=lambda t: (t.number, t.authenticator))))
            tokens -= branches[-1].tokens
        # A pin was verified, so a whole history without it is not this site's.
        pins = [one.enrolled.pinned for one in self._sources if one.enrolled]
        pin = load_pin(self._home)
        if pin and any(pin.token in one.tokens for one in branches):
            pins.append(pin.token)
        left = [one for one in branches if not one.is_whole or one.tokens >= set(pins)]
        if len(left) == 1 and left[0].is_whole and not tokens:
            return left[0]
        if not any(one.is_whole for one in branches) and not tokens:
            raise TamperedError(
                f"The buckets hold the token {branches[0].tip}, but not the snapshots that lead "
                "to it. A bucket that is only a verifier has none.",
                "Nothing was changed. Restore a backup that has that snapshot.",
            )
        raise ContradictedError(
            "This site's key has signed more than one history, so it may have been stolen. "
            + " ".join(self._describe(one, branches) for one in branches)
            + (f" {counted(len(tokens), 'token')} more were not followed." if tokens else ""),
            "Nothing was changed. Find out which is right, by a token that was kept elsewhere: "
            "the longest may be a thief's. Then run this again with --token TOKEN.",
        )

    def _genuine_tokens(self) -> set[Token]:
        tokens: set[Token] = set()
        for source in self._sources:
            claimed = source.listing().tokens
            genuine = {one.token for one in claimed if rules.is_genuine(one)}
            tokens |= genuine | ({source.enrolled.pinned} if source.enrolled else set())
            if not source.enrolled and (foreign := {one.token for one in claimed} - genuine):
                self._remarks.append(
                    f"{source.name} also holds {counted(len(foreign), 'token')} that this card "
                    f"did not sign, up to snapshot {max(one.number for one in foreign)}. If the "
                    "site's key was replaced since, use its newer card."
                )
        if not tokens:
            raise NotFoundError(
                " ".join(["The bucket holds no token that this card signed.", *self._remarks]),
                "Check the prefix and the card.",
            )
        return tokens

    def _follow(self, tip: Token) -> _Branch:
        tokens: list[Token] = []
        token: Token | None = tip
        while token:
            tokens.append(token)
            if token not in self._found:
                self._found[token] = self._from_old(token) or self._from_buckets(token)
            if not (found := self._found[token]):
                return _Branch(tip, frozenset(tokens), is_whole=False)
            token = found[1]
        return _Branch(tip, frozenset(tokens), is_whole=True)

    def _from_old(self, token: Token) -> tuple[bytes, Token | None] | None:
        with suppress(TamperedError, OSError):
            if self._old and rules.is_in(history := self._old.history, token):
                previous = history.token(token.number - 1) if token.number else None
                return history.record(token.number).encode(), previous
        return None

    def _from_buckets(self, token: Token) -> tuple[bytes, Token | None] | None:
        for source in self._sources:
            with suppress(TamperedError, NotFoundError):
                start = source.start_of(token)
                Record.decode(start.record)
                return start.record, start.previous
        return None

    def _record(self, token: Token) -> Record:
        found = self._found[token]
        assert found
        return Record.decode(found[0])

    def _describe(self, branch: _Branch, branches: list[_Branch]) -> str:
        if not branch.is_whole:
            return f"One ends in {branch.tip}, and cannot be restored."
        sealed = format_minute(self._record(branch.tip).time)
        shared = [t.number for one in branches if one != branch for t in one.tokens & branch.tokens]
        parting = f", and differs from the others after snapshot {max(shared)}" if shared else ""
        return f"One ends in {branch.tip}, which claims to be sealed at {sealed} UTC{parting}."
