"""One bucket's part in a verify or a seal: list it, keep what it showed, and store what it lacks.

What a listing means is decided in `rules.py`.
"""

from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace

from icat_plugin.base.errors import ContradictedError, InconclusiveError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.times import format_date
from icat_plugin.buckets import layout, rules
from icat_plugin.buckets.contents import Contents, LockedVersion
from icat_plugin.buckets.known import BucketState, change_state, load_state
from icat_plugin.buckets.settings import Bucket
from icat_plugin.buckets.store import open_store, within_limits
from icat_plugin.concerns import end_concern, keep_concern
from icat_plugin.damage import (
    BUCKET_CONTRADICTED,
    FORGED_OR_OLD,
    bucket_contradiction_concern,
    how_it_differs,
    unagreed_loss,
)
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.roster import load_roster
from icat_plugin.peers.protocol.environment import BucketStore, Environment
from icat_plugin.peers.protocol.notes import unacknowledged_losses
from icat_plugin.peers.protocol.statements import SignedToken
from icat_plugin.treappad import Pad, Token
from icat_plugin.treappad.checks import SnapshotProgress

_MOST_KEPT = 20


class BucketCheck:
    """A bucket, held against the local catalog. Call `look` first.

    `held` is then the newest token that it vouches for, or else `failure` says why there is none.
    """

    def __init__(
        self,
        home: Home,
        pad: Pad,
        bucket: Bucket,
        environment: Environment,
        store: BucketStore | None = None,
    ) -> None:
        self.bucket = bucket
        self._home, self._pad, self._environment = home, pad, environment
        self._store = store or open_store(bucket.location, environment)
        self._clock = environment.clock
        self._contents = Contents(bucket, self._store, pad, self._clock)
        self.held: rules.HeldToken | None = None
        self.failure = self.refusal = ""
        self.start = bucket.pinned
        self._is_listed = False
        self._locked: LockedVersion | None = None

    def look(self, pin: Token | None = None, *, deep: bool = False) -> None:
        """List the bucket from `start` on, or all of it. Raises ContradictedError."""
        remembered = self._environment.remembered.get(self.bucket)
        starts = rules.trusted_starts(self.bucket, pin, remembered, self._clock())
        history = self._pad.history
        self.start = next((one for one in starts if history.extends(one)), self.bucket.pinned)
        self._look_from(0 if deep else self.start.number)
        if not deep and self._is_listed and not self.held and self.start != self.bucket.pinned:
            # The site's pin may be of a snapshot that has not reached this bucket.
            self._look_from(self.bucket.pinned.number)

    def read_back(self, progress: SnapshotProgress | None) -> None:
        """Find out how much of the catalog a preserver could really restore (rule 21)."""
        if self.bucket.role != "preserver" or not self.held:
            return
        restorable, ends = -1, []
        try:
            for number, locked in self._contents.read_back(self._up_to(self.held.token), progress):
                if not locked:
                    break
                restorable = number
                ends.append(locked.until)
        except InconclusiveError as error:
            self.held, self.failure = None, str(error)
            self._keep(failure=self.failure, failing_since=self._clock())
        # After a failure too, or the next listing would end a concern that only reading can.
        self._keep(restorable=restorable, restorable_until=min(ends, default=None))

    def store(self, token: Token, progress: SnapshotProgress | None = None) -> None:
        """Have the bucket hold a token that was checked and replayed, or set `refusal`."""
        if not self._is_listed:
            return
        try:
            signer = self._signer()
            if self.bucket.role == "preserver":
                self._store_snapshots(token, progress)
            if not (self.holds(token) and self._has_fresh_lock()):
                self._contents.put_token(signer, token)
                # Another history may have come in meanwhile, and must not go unseen.
                self._look_from(min(self.start.number, token.number))
        except InconclusiveError as error:
            self.refusal = str(error)
        if self.refusal != self.state.refusal:
            self._keep(refusal=self.refusal)

    def extend(self, until: float, progress: SnapshotProgress | None) -> None:
        """Lock the held token, and every snapshot up to it, at least until then."""
        if not (self.held and self._locked):
            raise InconclusiveError(self.refusal or self.failure)
        contents, token = self._contents, self.held.token
        self.held = rules.HeldToken(token, contents.extend(self._locked, until))
        self._keep(held_until=self.held.until)
        if self.bucket.role == "preserver":
            locked = list(contents.complete(self._up_to(token), progress))
            ends = contents.each(lambda one: contents.extend(one, until), locked)
            self._keep(restorable=token.number, restorable_until=min(ends))

    def holds(self, token: Token) -> bool:
        """Whether the bucket vouches for that snapshot of the catalog, or for a later one."""
        return self.held is not None and self.held.token.number >= token.number

    @property
    def state(self) -> BucketState:
        """What is kept of this bucket."""
        return load_state(self._home, self.bucket)

    def warnings(self) -> Iterator[str]:
        """A sentence for each thing that is amiss, short of a contradiction."""
        name, state = f"The bucket {self.bucket.address}", self.state
        yield from filter(None, (self.failure, self.refusal))
        if state.meddling:
            yield (
                f"{name} holds {counted(state.meddling, 'delete marker or object')} that this "
                "site did not write. Someone else may have its credentials."
            )
        if not self.held:
            return
        if not self.holds(self._pad.token):
            yield f"{name} does not hold snapshot {self._pad.token.number} yet: run `icat seal`."
        lacking = state.first_lacking
        if self.bucket.role == "preserver" and lacking <= self.held.token.number:
            yield f"{name} may be unable to restore snapshot {lacking}: run `icat seal`."
        until = min(self.held.until, state.restorable_until or self.held.until)
        if rules.is_lock_ending(self.bucket, until, self._clock()):
            yield f"{name} is locked only until {format_date(until)}: run `icat bucket extend`."

    def _look_from(self, first: int) -> None:
        bucket, listing = self.bucket, rules.Listing()
        self.held, self.failure, self._locked = None, "", None
        after = layout.before_tokens_of(bucket.series, first) if first else ""
        try:
            versions = self._store.versions(layout.series_folder(bucket.series), after)
            for version in within_limits(versions, self._clock):
                listing.add(version, bucket.card)
        except InconclusiveError as error:
            self.failure = str(error)
        self._is_listed = not self.failure
        # After the listing, since a seal may be under way.
        self._pad.refresh()
        kept = (layout.parse_token_name(name, bucket.card) for name in self.state.contradictions)
        verdict = rules.judge(listing, self._pad.history, filter(None, kept))
        self._refuse_contradictions(verdict.contradictions)
        if self._is_listed:
            end_concern(self._home, BUCKET_CONTRADICTED, bucket.address)
            self._find_lock(listing, verdict.newest_agreeing)
        self._keep_outcome(verdict, is_whole=self._is_listed and not first)

    def _find_lock(self, listing: rules.Listing, newest: SignedToken | None) -> None:
        name = f"The bucket {self.bucket.address}"
        if not newest:
            self.failure = f"{name} holds no token of this catalog. Run `icat seal`."
            return
        try:
            self._locked = self._contents.locked_token(listing.tokens[newest])
        except InconclusiveError as error:
            self.failure = str(error)
            return
        if self._locked:
            self.held = rules.HeldToken(newest.token, self._locked.until)
            self._environment.remembered[self.bucket] = self.held
        else:
            self.failure = f"{name} has no lock in force on its newest token. Run `icat seal`."

    def _refuse_contradictions(self, contradictions: tuple[SignedToken, ...]) -> None:
        bucket, history = self.bucket, self._pad.history
        if contradictions:
            names = [layout.token_name(bucket.series, one) for one in contradictions[:_MOST_KEPT]]
            self._keep(contradictions=tuple(names))
        if contradictions or not history.extends(bucket.pinned):
            token = contradictions[0].token if contradictions else bucket.pinned
            cause = (
                f"{FORGED_OR_OLD} The bucket {bucket.address} was given the token {token}, but "
                f"the catalog {how_it_differs(history, token)}."
            )
        elif losses := unacknowledged_losses(history, load_roster(self._home)):
            cause = unagreed_loss("The catalog", losses)
        else:
            return
        concern = bucket_contradiction_concern(bucket.address, cause)
        keep_concern(self._home, concern)
        raise ContradictedError(cause, concern.hint)

    def _keep_outcome(self, verdict: rules.BucketVerdict, *, is_whole: bool) -> None:
        now, held = self._clock(), self.held

        def changed(was: BucketState) -> BucketState:
            return replace(
                was,
                heard_at=now if self._is_listed else was.heard_at,
                held=held.token.number if held else was.held,
                held_until=held.until if held else was.held_until,
                failure=self.failure,
                failing_since=(was.failing_since or now) if self.failure else None,
                meddling=verdict.meddling if is_whole else max(verdict.meddling, was.meddling),
            )

        change_state(self._home, self.bucket, changed)

    def _store_snapshots(self, token: Token, progress: SnapshotProgress | None) -> None:
        """Store the snapshots that may be lacking. A token shows none, as a thief can put one."""
        before = self.state
        # With no lock left on the token, those on the snapshots will have ended too.
        first = min(before.first_lacking, self.held.token.number + 1) if self.held else 0
        numbers = range(first, token.number + 1)
        if len(numbers) == 1 and not self.holds(token):
            ends = [locked.until for locked in self._contents.put_snapshots(numbers)]
        else:
            found = self._contents.complete(numbers, progress, must_last=True)
            ends = [locked.until for locked in found]
        if not ends:
            return
        if numbers[0] and before.restorable_until:
            ends.append(before.restorable_until)

        def changed(was: BucketState) -> BucketState:
            if was.restorable != before.restorable:
                return was  # A deep verify has meanwhile seen more.
            return replace(was, restorable=token.number, restorable_until=min(ends))

        change_state(self._home, self.bucket, changed)

    def _signer(self) -> Signer:
        signer, bucket = Signer.load(self._home), self.bucket
        if (signer.card.name, signer.card.public_key) != (bucket.card.name, bucket.card.public_key):
            raise InconclusiveError(
                f"The bucket {bucket.address} was enrolled with the key "
                f"{bucket.card.fingerprint} of {bucket.card.name}, and the home has another.",
                "If an administrator replaced it, run `icat bucket add` with --replace.",
            )
        return signer

    def _has_fresh_lock(self) -> bool:
        return bool(self.held and rules.is_fresh_lock(self.bucket, self.held.until, self._clock()))

    def _up_to(self, token: Token) -> range:
        return range(token.number + 1)

    def _keep(self, **changes: Any) -> None:
        change_state(self._home, self.bucket, lambda was: replace(was, **changes))
