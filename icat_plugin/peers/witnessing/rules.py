"""The rules by which the peers' replies, and a bucket's listing, become a verdict on the catalog.

A *voter* is a peer that has caught up once. The *policy* says how many agreeing voters are a
quorum, and how many *liars* to allow for. A history *extends* a token if it contains that snapshot.

Each reply (`believable` and `Judge`):

1. A reply is believed only if its token is signed for this site, and the peer's own receipt is for
   that token. A peer that is silent, has lost its record or is not believed does not agree.
2. A token contradicts the catalog if the history does not extend it, no administrator gave up its
   branch, and it is signed with the key in the home or with the key then in force.
3. A peer agrees if it holds nothing, or a token that the history extends and that one of this
   site's keys signed. It may lag. Any other token is ignored, and its peer does not agree.
4. A preserver's confirmation counts only if it signed it, for a token that the history extends.

A verify or a seal (`Tally` and `RoundVerdict`):

5. One contradiction means tampering, whatever the other peers say. So does one that was kept from
   an earlier round, and so does a loss record that no administrator acknowledged.
6. Without a quorum of agreeing voters a verify is inconclusive, and a seal publishes nothing.
7. A snapshot is witnessed once a quorum holds it or a later one. A seal is inconclusive until then.
8. A snapshot is preserved once more preservers confirm it than may lie, or all if they are fewer.
9. A verify replays the snapshots after the preserved one, and from any that a preserver refused.
   With too few preservers to outnumber the liars, it starts after the witnessed one.
10. An entry that differs from a lost snapshot means tampering, if a preserver proves it and no
    administrator has accepted it.
11. New peers become voters once the newest snapshot is witnessed both with and without them.

A recovery, which cannot lean on the local catalog (`RecoveryRules`):

12. It needs a quorum of believed replies. A peer on a branch that was given up is left out.
13. It tries the tokens from the newest down. It takes the first whose records end in that token and
    extend what a quorum holds.
14. That token must be signed with the key in the home. Failing that, more voters than may lie must
    hold it, or it must be signed with the key in force at the newest snapshot that they do hold.

A locked bucket, which has a veto and no vote (`icat_plugin/buckets/rules.py`):

15. The history must extend the bucket's pin. A quick check lists from the newest of that pin, the
    site's pin, and a token that this process saw there and whose lock is still in force. A deep
    check lists the whole series. Nothing in the home says where to start.
16. Every version is listed. Delete markers and junk are counted, and hide nothing. A listing
    is not whole if one of its pages ends in junk.
17. Only a token that the enrolled card signed counts, whatever key the home or the history has.
18. One such token that the history lacks means tampering, even in a listing that broke off, or if
    it was kept from an earlier check. So does a loss record that no administrator acknowledged.
19. A bucket agrees if its listing is whole, and the newest of its tokens has a version with a
    COMPLIANCE lock in force. An empty bucket never agrees.
20. A bucket replays nothing, so a verify and a seal replay all that came after the pin.
21. A token does not show that its snapshot is there. A preserver can restore only what this site
    put there or has read back, and a deep verify reads back all.
22. Unless the peers' policy can bear a liar, a bucket that does not agree makes a verify or a seal
    inconclusive. A bucket never counts towards a quorum, or as a preserver's confirmation.
23. A recovery takes the buckets' newest token if all their tokens are of its history, leaving out
    whole histories that lack a pin. Otherwise only an administrator can choose.
24. Beside peers, a recovery takes the buckets' history only if it extends the peers' own.

This module does no I/O, beyond reading the `History` that it is handed. `round.py` and
`recovery/target.py` ask the peers, keep what was learnt, and put the verdict into words.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal

from icat_plugin.base.errors import IcatError, TamperedError
from icat_plugin.peers.identity.roster import Peer, Roster
from icat_plugin.peers.identity.site import Card
from icat_plugin.peers.protocol.differences import ProvedDifference
from icat_plugin.peers.protocol.environment import NoReply, unbelievable
from icat_plugin.peers.protocol.messages import PeerReply, PreserverReply
from icat_plugin.peers.protocol.notes import key_in_force, notes_of, unacknowledged_losses
from icat_plugin.peers.protocol.statements import (
    Receipt,
    ReceiptKind,
    SignedToken,
    check_receipt,
    check_token,
)
from icat_plugin.peers.witnessing.known import KnownReplies, LastReply
from icat_plugin.peers.witnessing.policy import Policy
from icat_plugin.treappad import History, Token
from icat_plugin.treappad.format.records import KeyNote


class Objection(Enum):
    """Why the token in a believed reply keeps its peer from agreeing."""

    CONTRADICTION = auto()
    DEAD_BRANCH = auto()
    OTHER_KEY = auto()


@dataclass(frozen=True)
class Vote:
    """What one peer's reply counts for. `reply` is a `NoReply` too if it was not believed."""

    has_replied: bool
    reply: PeerReply | NoReply
    objection: Objection | None = None
    confirmation: Receipt | None = None

    @property
    def agreeing_reply(self) -> PeerReply | None:
        """The reply, if the peer agrees with the history."""
        return self.reply if isinstance(self.reply, PeerReply) and not self.objection else None

    @property
    def agrees(self) -> bool:
        """Whether the peer agrees with the history, even if it lags."""
        return self.agreeing_reply is not None

    @property
    def token(self) -> SignedToken | None:
        """The token that the peer holds, if its reply was believed."""
        return self.reply.token if isinstance(self.reply, PeerReply) else None

    @property
    def receipt(self) -> Receipt | None:
        """The peer's receipt for its token, if it agrees."""
        return reply.receipt if (reply := self.agreeing_reply) else None


def believable(origin: str, peer: Peer, reply: PeerReply | NoReply) -> PeerReply | NoReply:
    """The reply, if its token and its receipt bear the signatures that they claim (rule 1)."""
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


class Judge:
    """Holds replies and tokens, one at a time, against this site's history."""

    def __init__(self, site: Card, history: History, roster: Roster) -> None:
        self._site = site
        self._history = history
        self._dead_branches = roster.dead_branches
        self._noted = history.noted_records()
        self._keys = {site.public_key, *(n.public_key for _, n in notes_of(KeyNote, self._noted))}

    def vote(self, peer: Peer, reply: PeerReply | NoReply) -> Vote:
        """What that peer's reply counts for (rules 1 to 4)."""
        believed = believable(self._site.name, peer, reply)
        if isinstance(believed, NoReply):
            return Vote(isinstance(reply, PeerReply), believed)
        if believed.token and (objection := self._objection_to(believed.token)):
            return Vote(True, believed, objection)
        confirmation = believed.copy.confirmation if believed.copy else None
        return Vote(True, believed, confirmation=self.confirmed(peer, confirmation))

    def is_contradicted_by(self, signed: SignedToken) -> bool:
        """Whether a soundly signed token shows that this history is not the site's (rule 2)."""
        if self._history.extends(signed.token) or str(signed.token) in self._dead_branches:
            return False
        # The key in use counts whatever the history says, for a forger writes the history too.
        # Any other has been retired, and counts only for the snapshots that were its to sign.
        return signed.public_key == self._site.public_key or (
            signed.snapshot < len(self._history)
            and signed.public_key == key_in_force(self._noted, signed.snapshot)
        )

    def confirmed(self, peer: Peer, confirmation: Receipt | None) -> Receipt | None:
        """The confirmation, if it is that preserver's and is for this history (rule 4)."""
        if confirmation is None or peer.role != "preserver":
            return None
        try:
            _check_receipt_for(self._site.name, peer, confirmation, "preserved")
        except IcatError:
            return None
        return confirmation if self._history.extends(confirmation.token) else None

    def _objection_to(self, signed: SignedToken) -> Objection | None:
        if self.is_contradicted_by(signed):
            return Objection.CONTRADICTION
        if self._history.extends(signed.token) and signed.public_key in self._keys:
            return None
        is_given_up = str(signed.token) in self._dead_branches
        return Objection.DEAD_BRANCH if is_given_up else Objection.OTHER_KEY


@dataclass(frozen=True)
class Tally:
    """The votes of `voters`, counted under a policy."""

    votes: Mapping[Peer, Vote]
    voters: tuple[Peer, ...]
    policy: Policy

    @property
    def agreeing(self) -> int:
        """How many of the voters agree."""
        return sum(self.votes[peer].agrees for peer in self.voters)

    @property
    def has_quorum(self) -> bool:
        """Whether enough of the voters agree (rule 6)."""
        return self.policy.accepts(self._replies, self.agreeing)

    @property
    def result(self) -> Literal["ok", "inconclusive"]:
        """The result of a verify that found no tampering (rule 6)."""
        return "ok" if self.has_quorum else "inconclusive"

    @property
    def witnessed(self) -> int | None:
        """The newest snapshot that a quorum holds (rule 7)."""
        receipts = (self.votes[peer].receipt for peer in self.voters)
        return self.policy.newest_agreed(self._replies, (r.snapshot for r in receipts if r))

    def has_witnessed(self, token: Token) -> bool:
        """Whether a seal is conclusive (rule 7). One that leaves the catalog empty never is."""
        return (self.witnessed or 0) >= max(token.number, 1)

    def is_behind(self, token: Token) -> bool:
        """Whether a quorum agrees, but has not witnessed that snapshot as its newest."""
        return self.has_quorum and self.witnessed != token.number

    @property
    def _replies(self) -> int:
        return sum(self.votes[peer].has_replied for peer in self.voters)


class RoundVerdict:
    """What one round of replies says of a history.

    `policy` is for the voters, and `policy_with_joiners` for all the peers. `before` is what was
    kept of earlier rounds, which an attacker can rewrite.
    """

    def __init__(
        self,
        site: Card,
        history: History,
        roster: Roster,
        replies: Mapping[Peer, PeerReply | NoReply],
        *,
        policy: Policy,
        policy_with_joiners: Policy,
        before: KnownReplies,
    ) -> None:
        self._site, self._history, self._roster, self._before = site, history, roster, before
        self._judge = Judge(site, history, roster)
        self.votes = {peer: self._judge.vote(peer, reply) for peer, reply in replies.items()}
        self.tally = Tally(self.votes, roster.voters, policy)
        self.tally_with_joiners = Tally(self.votes, roster.peers, policy_with_joiners)
        self.confirmations = {
            peer: self._confirmation(peer) for peer in roster.peers if peer.role == "preserver"
        }

    def contradictions(self, kept: Iterable[SignedToken]) -> dict[SignedToken, list[Peer]]:
        """Each token that contradicts the history, with the peers that hold it now (rule 5).

        `kept` are the tokens from earlier rounds, whose signatures are checked again here.
        """
        found: dict[SignedToken, list[Peer]] = {
            signed: []
            for signed in kept
            if self._is_genuine(signed) and self._judge.is_contradicted_by(signed)
        }
        for peer, vote in self.votes.items():
            if vote.token and vote.objection is Objection.CONTRADICTION:
                found.setdefault(vote.token, []).append(peer)
        return found

    def unacknowledged_losses(self) -> dict[Token, str]:
        """The loss records that no administrator agreed to, and what each says (rule 5)."""
        return unacknowledged_losses(self._history, self._roster)

    @property
    def last_witnessed(self) -> int | None:
        """The snapshot witnessed in this round, or without a quorum in the last that had one."""
        tally = self.tally
        return tally.witnessed if tally.has_quorum else self._before.witnessed

    @property
    def preserved(self) -> int | None:
        """The newest snapshot that enough preservers confirm (rule 8)."""
        confirmed = [receipt.snapshot for receipt in self.confirmations.values() if receipt]
        return _held_by_enough(confirmed, min(self._enough_preservers, len(self.confirmations)))

    def replay_after(self, newest: int) -> int:
        """The snapshot up to which others vouch that the tree only grew (rule 9)."""
        if len(self.confirmations) >= self._enough_preservers:
            vouched = self.preserved
        else:
            # Without a quorum the outcome is inconclusive anyway, so hearsay may spare the work.
            vouched = self.last_witnessed
        doubted = [copy.failed.snapshot - 1 for _, copy in self.copies() if copy.failed]
        return max(min(vouched or 0, newest, *doubted), 0)

    def unaccepted(self, proved: Iterable[ProvedDifference | None]) -> list[ProvedDifference]:
        """Of the differences that were proved, those that no administrator accepted (rule 10)."""
        accepted = self._roster.differences_accepted_at
        token = Token.parse(accepted) if accepted else None
        up_to = token.number if token and self._history.extends(token) else 0
        return sorted({found for found in proved if found and found.since > up_to})

    def new_voters(self, newest: int) -> tuple[Peer, ...]:
        """The joining peers, once they may vote (rule 11)."""
        joiners = tuple(peer for peer in self._roster.peers if peer.is_joining)
        if joiners and self.tally.witnessed == self.tally_with_joiners.witnessed == newest:
            return joiners
        return ()

    def copies(self) -> Iterator[tuple[Peer, PreserverReply]]:
        """What each preserver that agrees says of its copy."""
        for peer in self.confirmations:
            if (reply := self.votes[peer].agreeing_reply) and reply.copy:
                yield peer, reply.copy

    @property
    def _enough_preservers(self) -> int:
        return self.tally_with_joiners.policy.liars + 1

    def _confirmation(self, peer: Peer) -> Receipt | None:
        if self.votes[peer].agrees:
            return self.votes[peer].confirmation
        # What it signed before still shows that the tree only grew, and spares a long replay.
        before = self._before.peers.get(peer.name, LastReply())
        return self._judge.confirmed(peer, before.confirmation)

    def _is_genuine(self, signed: SignedToken) -> bool:
        try:
            check_token(signed, self._site.name)
        except TamperedError:
            return False
        return True


class RecoveryRules:
    """Says which history a recovery may take, given every peer's reply."""

    def __init__(
        self,
        site: Card,
        roster: Roster,
        replies: Mapping[Peer, PeerReply | NoReply],
        policy: Policy,
    ) -> None:
        self._site, self._voters, self._replies, self._policy = site, roster.voters, replies, policy
        self.believed = {peer: believable(site.name, peer, r) for peer, r in replies.items()}
        heard = {peer: r for peer, r in self.believed.items() if isinstance(r, PeerReply)}
        self.on_dead_branch = {
            peer: reply.token.token
            for peer, reply in heard.items()
            if reply.token and str(reply.token.token) in roster.dead_branches
        }
        self.counted = {peer: r for peer, r in heard.items() if peer not in self.on_dead_branch}
        self.tokens = {peer: reply.token for peer, reply in self.counted.items() if reply.token}

    @property
    def has_enough_replies(self) -> bool:
        """Whether the replies that count are a quorum (rule 12)."""
        return self._is_quorum(self.counted)

    @property
    def is_nothing_held(self) -> bool:
        """Whether a quorum says that it holds no token for this site."""
        return self._is_quorum(self.counted.keys() - self.tokens.keys())

    def candidates(self) -> list[tuple[Peer, SignedToken]]:
        """The tokens to try, newest first, each with a peer that holds it (rule 13)."""
        return sorted(self.tokens.items(), key=lambda held: -held[1].snapshot)

    def plausible(self, signed: SignedToken) -> int:
        """How far to fetch a history at first. A liar can claim any length."""
        claims = [token.snapshot for token in self.tokens.values()]
        return min(signed.snapshot, _held_by_enough(claims, self._policy.liars + 1) or 0)

    def accepts(self, signed: SignedToken, history: History) -> bool:
        """Whether a recovery may take that token, with all its records fetched (rules 13, 14)."""
        return (
            history.newest == signed.token
            and self._is_quorum(self.supporters(history))
            and self.is_signed_by_site(signed, history)
        )

    def supporters(self, history: History) -> dict[Peer, PeerReply]:
        """The peers that hold nothing, or a token that the history extends."""
        return {
            peer: reply
            for peer, reply in self.counted.items()
            if not reply.token or history.extends(reply.token.token)
        }

    def is_signed_by_site(self, signed: SignedToken, history: History) -> bool:
        """Whether the token's key is this site's, as far as the records yet show (rule 14).

        A new home has only the history to tell it the old key, and a liar can write history. So it
        believes only as much of it as more verifiers hold than may lie.
        """
        if signed.public_key == self._site.public_key:
            return True
        tokens = [held.token for peer, held in self.tokens.items() if peer in self._voters]
        # While only part is fetched, a token past that part gets the benefit of the doubt.
        is_partial = len(history) <= signed.snapshot
        held = [
            token.number
            for token in tokens
            if history.extends(token) or (is_partial and token.number >= len(history))
        ]
        vouched = _held_by_enough(held, self._policy.liars + 1)
        if vouched is None:
            return False
        key = key_in_force(history.noted_records(), vouched)
        return signed.snapshot <= vouched or signed.public_key == key

    def _is_quorum(self, agreeing: Collection[Peer]) -> bool:
        replies = sum(isinstance(self._replies[peer], PeerReply) for peer in self._voters)
        return self._policy.accepts(replies, sum(peer in agreeing for peer in self._voters))


def _held_by_enough(snapshots: list[int], enough: int) -> int | None:
    """The newest snapshot that `enough` have reached, given the newest of each."""
    return sorted(snapshots)[-enough] if 0 < enough <= len(snapshots) else None


def _check_receipt_for(origin: str, peer: Peer, receipt: Receipt, kind: ReceiptKind) -> None:
    if (receipt.kind, receipt.origin) != (kind, origin):
        raise TamperedError("Its receipt is for something else.")
    check_receipt(receipt, peer.card)
