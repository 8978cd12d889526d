"""The rules by which the peers' replies become a verdict. No I/O of its own."""

import pkgutil
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from icat_plugin.base.errors import IcatError, TamperedError, UsageError
from icat_plugin.base.text import counted
from icat_plugin.peers.identity.roster import Peer, Roster
from icat_plugin.peers.identity.settings import PeerSettings
from icat_plugin.peers.identity.site import Card
from icat_plugin.peers.protocol.environment import NoReply, unbelievable
from icat_plugin.peers.protocol.messages import PeerReply
from icat_plugin.peers.protocol.notes import key_in_force, leave_fork_command, notes_of
from icat_plugin.peers.protocol.statements import (
    Receipt,
    ReceiptKind,
    SignedToken,
    check_receipt,
    check_token,
)
from icat_plugin.treappad import History
from icat_plugin.treappad.format.records import KeyNote


class VoteCounts(NamedTuple):
    """What a policy decides on: how many were asked, how many replied, and how many agree."""

    verifiers: int
    replies: int
    agreeing: int


@dataclass(frozen=True)
class Policy:
    """A rule, applied to a set of `verifiers` of whom `liars` are assumed to be able to lie."""

    verifiers: int
    liars: int
    rule: Callable[[VoteCounts], bool]

    def accepts(self, replies: int, agreeing: int) -> bool:
        return agreeing > 0 and self.rule(VoteCounts(self.verifiers, replies, agreeing))

    def newest_agreed(self, replies: int, held: Iterable[int]) -> int | None:
        """The newest snapshot that enough verifiers hold, given the newest that each holds."""
        for agreeing, snapshot in enumerate(sorted(held, reverse=True), start=1):
            if self.accepts(replies, agreeing):
                return snapshot
        return None

    @property
    def quorum(self) -> int:
        """The fewest replies that are enough when all of them agree."""
        counts = range(1, self.verifiers + 1)
        return next((count for count in counts if self.accepts(count, count)), self.verifiers + 1)

    @property
    def bearable_absentees(self) -> int:
        return self.verifiers - self.quorum

    @property
    def bearable_liars(self) -> int:
        """How many can neither block a decision nor be all that two decisions have in common."""
        everyone = self.verifiers
        counts = range(1, everyone + 1)
        fewest = min(
            (
                some
                for replies in counts
                for some in counts[:replies]
                if self.accepts(replies, some)
            ),
            default=0,
        )
        overlap = 2 * fewest - everyone
        bearable = (count for count in range(overlap) if self.accepts(everyone, everyone - count))
        return min(self.liars, max(bearable, default=0))

    def in_words(self) -> str:
        liars, absentees = self.bearable_liars, self.bearable_absentees
        away = f"work goes on with {absentees} away" if absentees else "none may be away"
        return (
            f"Of {counted(self.verifiers, 'verifier')}, {self.quorum} must agree. "
            f"{liars or 'None'} may lie without harm, and {away}"
            f"{', liars included' if liars and absentees else ''}."
        )


def choose_policy(settings: PeerSettings, verifiers: int) -> Policy:
    liars = max(verifiers - 1, 0) // 3 if settings.liars is None else settings.liars
    if verifiers and liars >= verifiers:
        raise UsageError(
            f"The setting peers.liars is {liars}, with only {counted(verifiers, 'verifier')}.",
            "Lower it, or add peers.",
        )
    if settings.policy == "quorum":
        quorum = (verifiers + liars) // 2 + 1
        return Policy(verifiers, liars, lambda votes: votes.agreeing >= quorum)
    if settings.policy == "paper":
        return Policy(verifiers, liars, _papers_rule)
    return Policy(verifiers, liars, _hosts_rule(settings.policy))


def preserver_shortage(policy: Policy, preservers: int) -> str:
    """A warning, if liars could be all the preservers there are."""
    if preservers > policy.liars:
        return ""
    return (
        f"It takes {counted(policy.liars + 1, 'preserver')} to vouch that old entries stay as they "
        f"were, and this site has {preservers or 'none'}. Until it has more, only "
        "`icat verify --deep` shows that."
    )


def _papers_rule(votes: VoteCounts) -> bool:
    return 2 * votes.replies > votes.verifiers and 10 * votes.agreeing >= 7 * votes.replies


def _hosts_rule(name: str) -> Callable[[VoteCounts], bool]:
    hint = (
        'Set peers.policy to "quorum", "paper", or "module:function" for one that returns a bool.'
    )
    try:
        if ":" not in name:
            raise ValueError("no policy has that name")
        function = pkgutil.resolve_name(name)
    except Exception as error:  # noqa: BLE001 - importing the host's code can raise anything
        raise UsageError(f"The policy {name} cannot be loaded: {error}.", hint) from None

    def rule(votes: VoteCounts) -> bool:
        try:
            verdict = function(votes)
        except Exception as error:
            raise UsageError(f"The policy {name} failed: {error!r}.", hint) from error
        if not isinstance(verdict, bool):
            raise UsageError(f"The policy {name} returned {verdict!r}.", hint)
        return verdict

    return rule


@dataclass(frozen=True)
class Vote:
    """One peer's reply. It agrees if there is no `problem`, even when it lags."""

    has_replied: bool
    problem: str = ""
    standing: PeerReply | None = None
    receipt: Receipt | None = None
    confirmation: Receipt | None = None
    contradiction: SignedToken | None = None

    @property
    def agrees(self) -> bool:
        return not self.problem


class Judge:
    def __init__(self, site: Card, history: History, roster: Roster) -> None:
        self._site = site
        self._history = history
        self._dead_branches = roster.dead_branches
        self._noted = history.noted_records()
        self._keys = {site.public_key, *(n.public_key for _, n in notes_of(KeyNote, self._noted))}

    def verdict(self, peer: Peer, reply: PeerReply | NoReply) -> Vote:
        standing = believable(self._site.name, peer, reply)
        if isinstance(standing, NoReply):
            return Vote(isinstance(reply, PeerReply), standing.reason)
        signed = standing.token
        if signed and self.is_contradicted_by(signed):
            return Vote(True, self.describe(signed), standing, contradiction=signed)
        if signed and (problem := self._reason_to_ignore(signed)):
            return Vote(True, problem, standing)
        confirmation = standing.copy.confirmation if standing.copy else None
        return Vote(True, "", standing, standing.receipt, self.confirmed(peer, confirmation))

    def is_contradicted_by(self, signed: SignedToken) -> bool:
        """Whether a token, whose signature is sound, shows that this history is not the site's."""
        if self._history.extends(signed.token) or str(signed.token) in self._dead_branches:
            return False
        # The key in use counts whatever the history says, for a forger writes the history too.
        # Any other has been retired, and counts only for the snapshots that were its to sign.
        return signed.public_key == self._site.public_key or (
            signed.snapshot < len(self._history)
            and signed.public_key == key_in_force(self._noted, signed.snapshot)
        )

    def describe(self, signed: SignedToken) -> str:
        newest = len(self._history) - 1
        fault = f"ends at snapshot {newest}" if signed.snapshot > newest else "has another"
        return f"holds the token {signed.token}, signed by this site, but the catalog {fault}"

    def confirmed(self, peer: Peer, confirmation: Receipt | None) -> Receipt | None:
        """The confirmation, if it is that preserver's and is for this history."""
        if confirmation is None or peer.role != "preserver":
            return None
        try:
            _check_receipt_for(self._site.name, peer, confirmation, "preserved")
        except IcatError:
            return None
        return confirmation if self._history.extends(confirmation.token) else None

    def _reason_to_ignore(self, signed: SignedToken) -> str:
        if self._history.extends(signed.token) and signed.public_key in self._keys:
            return ""
        must_leave = f"its administrator must run {leave_fork_command(self._site.name)}"
        if str(signed.token) in self._dead_branches:
            return (
                f"is on a branch that was given up; {must_leave}, and then `icat seal` here brings "
                "it up to date; if giving it up was a mistake, run `icat recover` here instead"
            )
        return (
            f"holds a token for snapshot {signed.snapshot} whose key is retired or not this "
            f"site's; in a new or restored home run `icat recover`, and otherwise {must_leave}"
        )


@dataclass(frozen=True)
class Tally:
    verdicts: Mapping[Peer, Vote]
    voters: tuple[Peer, ...]
    policy: Policy

    @property
    def agreeing(self) -> int:
        return sum(self.verdicts[peer].agrees for peer in self.voters)

    @property
    def has_quorum(self) -> bool:
        return self.policy.accepts(self._replies, self.agreeing)

    @property
    def witnessed(self) -> int | None:
        receipts = (self.verdicts[peer].receipt for peer in self.voters)
        return self.policy.newest_agreed(self._replies, (r.snapshot for r in receipts if r))

    @property
    def _replies(self) -> int:
        return sum(self.verdicts[peer].has_replied for peer in self.voters)


def believable(origin: str, peer: Peer, reply: PeerReply | NoReply) -> PeerReply | NoReply:
    """The reply, if its token and its receipt bear the signatures that they claim."""
    if isinstance(reply, NoReply):
        return reply
    if reply.is_damaged:
        return NoReply(
            "has lost its record of this site; its administrator should run `icat doctor`"
        )
    try:
        if (reply.token and reply.token.token) != (reply.receipt and reply.receipt.token):
            raise TamperedError("Its receipt is not for its token.")
        if reply.token and reply.receipt:
            check_token(reply.token, origin)
            _check_receipt_for(origin, peer, reply.receipt, "witnessed")
    except IcatError as error:
        return unbelievable(error)
    return reply


def held_by_enough(snapshots: list[int], enough: int) -> int | None:
    """The newest snapshot that `enough` have reached, given the newest of each."""
    return sorted(snapshots)[-enough] if 0 < enough <= len(snapshots) else None


def _check_receipt_for(origin: str, peer: Peer, receipt: Receipt, kind: ReceiptKind) -> None:
    if (receipt.kind, receipt.origin) != (kind, origin):
        raise TamperedError("Its receipt is for something else.")
    check_receipt(receipt, peer.card)
