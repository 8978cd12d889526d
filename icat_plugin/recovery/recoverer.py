"""Compare the old catalog with what the verifiers or buckets hold, and build the new one."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from icat_plugin.base import stored
from icat_plugin.base.errors import (
    IcatError,
    InconclusiveError,
    NotFoundError,
    TamperedError,
    UsageError,
    storage_failure,
)
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.times import format_minute
from icat_plugin.buckets.known import load_state
from icat_plugin.catalog_folder import building_folder, holds_catalog, swap_in
from icat_plugin.concerns import end_concern
from icat_plugin.damage import CATALOG_CONTRADICTED, keeping_damage, unagreed_loss
from icat_plugin.peers.identity.roster import Peer, Roster, change_roster, note_publishing
from icat_plugin.peers.protocol.client import PeerClient
from icat_plugin.peers.protocol.environment import NoReply
from icat_plugin.peers.protocol.messages import PeerReply, PreserverReply
from icat_plugin.peers.protocol.notes import losses, unacknowledged_losses
from icat_plugin.peers.protocol.transfer import ChangeSetFolder
from icat_plugin.peers.witnessing.round import Round
from icat_plugin.pin import Pin, load_pin, pin_contradiction
from icat_plugin.recovery.from_bucket import BucketSearch, BucketSource
from icat_plugin.recovery.rebuilding import (
    ChangeSource,
    NoSourceError,
    OldCatalog,
    Rebuilding,
    RemotePreserver,
)
from icat_plugin.recovery.target import Target, TargetSearch
from icat_plugin.treappad import History, Pad, Token
from icat_plugin.treappad.checks import SnapshotProgress, check_deep
from icat_plugin.treappad.format.layout import DEFAULT_SKIP
from icat_plugin.treappad.format.records import LossNote

_MUST_ACKNOWLEDGE = "But it will not pass a verify until you run `icat peer acknowledge`."


@dataclass(frozen=True)
class Plan:
    """What a recovery would do, for the administrator to approve.

    `loss` spans what would have to be accepted: it has no source, or a record gives it up.
    """

    is_needed: bool
    target: Token
    loss: tuple[int, int] | None
    lines: tuple[str, ...]


@dataclass(frozen=True)
class Recovery:
    """What a recovery did. `loss` spans the snapshots given up; the old catalog is `kept_at`."""

    token: Token
    is_changed: bool
    loss: tuple[int, int] | None = None
    kept_at: Path | None = None
    lines: tuple[str, ...] = ()


class Recoverer:
    """The old catalog as it is, and the history that the verifiers or buckets hold."""

    def __init__(
        self,
        home: Home,
        roster: Roster,
        client: PeerClient | None,
        buckets: list[BucketSource],
        chosen: Token | None,
        clock: Callable[[], float],
        stack: ExitStack,
    ) -> None:
        self.buckets, self._chosen, self._clock = buckets, chosen, clock
        self._home, self._roster, self._client, self._stack = home, roster, client, stack
        self._folder, self._building = home.path / "recovery", building_folder(home)
        stack.callback(self._drop_records)
        self._look()

    def plan(self) -> Plan:
        """Say whether a recovery is needed, and what it would do."""
        target, fault = self._target, self._fault()
        if not fault:
            return Plan(False, target.token, None, tuple(self._why_not()))
        newest = max([0, *(copy.wanted.snapshot - 1 for copy in self._copies().values())])
        newest = max([newest, *map(self._reach, self.buckets)])
        if self.old:
            newest = OldCatalog(self.old).reach(target.history, newest)
        loss = (newest + 1, target.token.number) if newest < target.token.number else None
        lines = (fault, *self._what_will_happen(loss))
        spans = [loss] if loss else []
        for token in self._unagreed_losses():
            spans.append((target.history.record(token.number).base + 1, token.number))
        if spans:
            loss = (min(first for first, _ in spans), max(last for _, last in spans))
        return Plan(True, target.token, loss, lines)

    def repeat_if_outdated(self) -> None:
        """Ask again if the catalog has been sealed since the plan was made."""
        now = self._open_old()[0]
        if now and (not self.old or now.token != self.old.token):
            self._look()

    def rebuild(
        self, accept_loss: bool, progress: SnapshotProgress | None, to_accept: str
    ) -> Recovery:
        """Build the new catalog beside the old one, and swap it in."""
        home, history = self._home, self._target.history
        unagreed = self._unagreed_losses()
        if unagreed and not accept_loss:
            raise TamperedError(
                unagreed_loss("The history to recover", unagreed),
                f"Nothing was changed. If the loss was meant, {to_accept}. Otherwise the "
                "key was stolen: run `icat peer new-key`, and then `icat peer acknowledge`. With "
                "a bucket, run `icat recover --token` with a token from before that loss.",
            )
        rebuilding = Rebuilding(history, self._sources())
        skip = self.old.head.skip if self.old else DEFAULT_SKIP
        try:
            pad = rebuilding.open(home.files, self._building / "catalog", skip)
        except NoSourceError as error:
            raise self._unrecoverable(
                error, "Restore it from a backup, and run this again."
            ) from None
        loss, agreed = None, list(unagreed)
        with closing(pad):
            try:
                rebuilding.replay(pad, progress)
            except NoSourceError as error:
                loss = (pad.token.number + 1, len(history) - 1)
                if not accept_loss:
                    hint = f"To go on without {_span(loss)}, {to_accept}."
                    raise self._unrecoverable(error, hint) from None
                agreed.append(self._record_loss(pad, error.message))
        if agreed:
            tokens = tuple(map(str, agreed))
            change_roster(home, lambda roster: roster.with_losses(tokens))
            self._roster = self._roster.with_losses(tokens)
        if self._client:
            note_publishing(home, self._roster)
        kept_at = swap_in(home, pad.folder)
        lines = [f"Recovered the catalog, with the token {pad.token}.", *self._target.absences]
        faults = {name: text for name, text in rebuilding.faults.items() if name != OldCatalog.name}
        lines += [f"The preserver {name} failed to supply {text}" for name, text in faults.items()]
        if loss:
            lines.append(f"Gave up {_span(loss)}. Snapshot {pad.token.number} records the loss.")
        if kept_at:
            lines.append(f"The old catalog is kept in {kept_at}.")
        return Recovery(pad.token, True, loss, kept_at, tuple(lines))

    def what_is_left(self, pad: Pad, *, is_new: bool) -> Iterator[str]:
        """Hold the home's catalog against the peers' replies and the pin, and say what still fails.

        What the replies contradict is kept as a concern, as in a verify.
        """
        if self._client:
            peer_round = Round(self._home, pad, self._roster, self._client, self._target.replies)
            if is_new:
                peer_round.remember()
            try:
                with keeping_damage(self._home):
                    peer_round.check_history()
                    peer_round.check_differences()
            except TamperedError:
                yield _MUST_ACKNOWLEDGE
        elif self._roster.peers:
            yield "The peers were not asked. Run `icat verify` to check the catalog against them."
        elif is_new:
            end_concern(self._home, CATALOG_CONTRADICTED)
        yield from self._against_pin(pad.history)

    def clear_up(self) -> None:
        """Remove what was downloaded or half built."""
        for folder in (self._folder, self._building):
            with suppress(OSError):
                stored.remove_tree(self._home.files, folder)

    def _look(self) -> None:
        self._target = self._ask_peers(self._client) if self._client else self._ask_buckets()
        for source in self.buckets:
            source.history = self._target.history
        # After the replies, since a seal may be under way.
        self.old, self._why_no_old = self._open_old()

    def _ask_peers(self, client: PeerClient) -> Target:
        search = TargetSearch(self._home, self._roster, client, self._folder / "records" / "peers")
        try:
            target = search.find()
        except NotFoundError as error:
            if any(source.has_snapshots for source in self.buckets):
                return replace(self._ask_buckets(), replies=search.replies)
            raise NotFoundError(error.message, self._advice_with_no_target()) from None
        except InconclusiveError as error:
            alone = "".join(f" Or go by `--bucket {one.name}` alone." for one in self.buckets[:1])
            raise InconclusiveError(error.message, error.hint + alone) from None
        self._stack.enter_context(closing(target.history))
        try:
            later = self._ask_buckets() if self.buckets else target
        except IcatError as error:
            return replace(target, absences=[*target.absences, error.message])
        if later.token != target.token and later.history.extends(target.token):
            return replace(target, history=later.history, supporters={}, buckets=later.buckets)
        return target

    def _ask_buckets(self) -> Target:
        folder = self._folder / "records" / "buckets"
        search = BucketSearch(self._home, self.buckets, self._open_old()[0], folder)
        target = search.find(self._chosen)
        self._stack.enter_context(closing(target.history))
        return target

    def _reach(self, source: BucketSource) -> int:
        """How far a bucket seems able to supply the history."""
        if source.has_snapshots and self._target.buckets:
            return self._target.token.number
        return (load_state(self._home, source.enrolled).restorable or 0) if source.enrolled else 0

    def _advice_with_no_target(self) -> str:
        """The next step when the peers hold nothing.

        They may just have left a fork, and a backup would then undo sound snapshots.
        """
        with suppress(TamperedError, OSError):
            if old := self._open_old()[0]:
                check_deep(old)
                return (
                    "The catalog is sound in itself, and only a token kept elsewhere can vouch for "
                    "it. Run `icat peer acknowledge` if a fork or a loss is reported, and then "
                    "`icat seal`."
                )
        return "Restore the catalog from a backup."

    def _has_files(self) -> bool:
        with suppress(OSError):
            return holds_catalog(self._home)
        return True

    def _open_old(self) -> tuple[Pad | None, str]:
        if not self._has_files():
            return None, "There is no catalog here."
        try:
            return self._stack.enter_context(closing(Pad(self._home.files, self._home.catalog))), ""
        except (TamperedError, OSError) as error:
            return None, _in_words(error)

    def _fault(self) -> str:
        if not self.old:
            return self._why_no_old
        target = self._target.token
        try:
            if not self.old.history.extends(target):
                return "The catalog is not the one that was witnessed, or stops short of it."
            if self._chosen and self.old.token != target:
                return "The catalog goes on past the token that was chosen."
            pin = self._pin()
            is_past_pin = pin and target.number < pin.token.number <= self.old.token.number
            if pin and is_past_pin and not self.old.history.extends(pin.token):
                return f"The catalog's snapshot {pin.token.number} is not the one that was pinned."
            for token, text in unacknowledged_losses(self.old.history, self._roster).items():
                # Whoever holds the key can put the token of a loss in a bucket.
                if token.number > target.number or self._target.buckets:
                    return f"{text} No administrator agreed to that."
            check_deep(self.old)
        except (TamperedError, OSError) as error:
            return _in_words(error)
        return ""

    def _pin(self) -> Pin | None:
        # A pin that cannot be read fails every verify, and must not stop a recovery too.
        with suppress(UsageError, OSError):
            return load_pin(self._home)
        return None

    def _against_pin(self, history: History) -> Iterator[str]:
        if (pin := self._pin()) and pin_contradiction(pin, history):
            yield (
                f"A verify will fail, since this history does not extend the pinned token "
                f"{pin.token}. Restore a backup that has that snapshot, or give it up with "
                "`icat pin --replace`."
            )

    def _unagreed_losses(self) -> dict[Token, str]:
        return unacknowledged_losses(self._target.history, self._roster)

    def _copies(self) -> dict[Peer, PreserverReply]:
        return {
            peer: reply.copy
            for peer, reply in self._target.replies.items()
            if peer.role == "preserver" and isinstance(reply, PeerReply) and reply.copy
        }

    def _sources(self) -> list[ChangeSource]:
        sources: list[ChangeSource] = [OldCatalog(self.old)] if self.old else []
        for peer in self._copies():
            assert self._client
            spool = ChangeSetFolder(
                self._home.files, self._folder / stored.file_name_for(peer.name)
            )
            sources.append(RemotePreserver(self._client, peer, spool))
        return [*sources, *(source for source in self.buckets if source.has_snapshots)]

    def _record_loss(self, pad: Pad, reason: str) -> Token:
        history = self._target.history
        # What an interrupted run built may have been voided since.
        resume_from = next(
            n for n in range(pad.token.number, -1, -1) if pad.has_tree(n) and not history.is_void(n)
        )
        for record in history.records(pad.token.number + 1):
            pad.replay(record, None)
        return pad.seal(self._clock(), [LossNote(resume_from, reason)])

    def _unrecoverable(self, error: NoSourceError, hint: str) -> IcatError:
        replies = self._target.replies
        away = [
            p.name for p in replies if p.role == "preserver" and isinstance(replies[p], NoReply)
        ]
        if away:
            return InconclusiveError(
                f"{error.message} No answer came from {', '.join(away)}, which may have it.",
                f"Nothing was changed. Try again later. {hint}",
            )
        return TamperedError(error.message, f"Nothing was changed. {hint}")

    def _why_not(self) -> Iterator[str]:
        holders = "buckets" if self._target.buckets else "verifiers"
        yield f"The catalog is sound, and extends what the {holders} hold. It is left alone."
        yield from self._target.absences
        if self.old:
            yield from self._against_pin(self.old.history)
        if not (self.old and self._client):
            return
        peer_round = Round(self._home, self.old, self._roster, self._client, self._target.replies)
        if (
            peer_round.contradictions()
            or peer_round.verdict.unacknowledged_losses()
            or peer_round.differences()
        ):
            yield _MUST_ACKNOWLEDGE

    def _what_will_happen(self, loss: tuple[int, int] | None) -> Iterator[str]:
        target = self._target
        record = target.history.record(target.token.number)
        sealed = format_minute(record.time).replace(" ", " at ")
        holders = target.buckets or [peer.name for peer in target.supporters]
        verb = "agree on" if len(holders) > 1 else "holds"
        yield (
            f"{', '.join(holders)} {verb} snapshot "
            f"{record.number}, sealed on {sealed} UTC with "
            f"{counted(record.count, 'entry', 'entries')}."
        )
        yield from target.absences
        yield from losses(target.history).values()
        yield from self._against_pin(target.history)
        if self._unagreed_losses():
            yield "No administrator here has agreed to that. Recovery goes on only if you do."
        names = ", ".join(source.name for source in self._sources())
        yield f"A new catalog will be built from {names or 'no source'}, checking each snapshot."
        if loss:
            yield f"No source has {_span(loss)}. Recovery goes on only if you accept that loss."
        yield "What was never witnessed must be registered again. No package is touched."
        if self._has_files():
            yield "The old catalog is replaced only at the very end, and is kept."

    def _drop_records(self) -> None:
        """Remove the records that were fetched, so that a plan leaves nothing behind."""
        with suppress(OSError):
            stored.remove_tree(self._home.files, self._folder / "records")
            if not stored.names_in(self._home.files, self._folder):
                stored.remove_tree(self._home.files, self._folder)


def _span(loss: tuple[int, int]) -> str:
    first, last = loss
    return f"snapshot {first}" if first == last else f"snapshots {first} to {last}"


def _in_words(error: TamperedError | OSError) -> str:
    return (storage_failure(error) if isinstance(error, OSError) else error).message
