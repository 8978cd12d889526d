"""Judge the peers' replies against the local history, and count them. No I/O of its own."""

from collections.abc import Mapping
from dataclasses import dataclass

from icat_plugin.errors import IcatError, TamperedError
from icat_plugin.peers.cards import Card
from icat_plugin.peers.messages import Standing
from icat_plugin.peers.notices import key_in_force, leave_fork_command, notes_of
from icat_plugin.peers.policy import Policy
from icat_plugin.peers.roster import Peer, Roster
from icat_plugin.peers.statements import (
    Receipt,
    ReceiptKind,
    SignedToken,
    check_receipt,
    check_token,
)
from icat_plugin.peers.surroundings import Absence, unbelievable
from icat_plugin.treappad import History
from icat_plugin.treappad.notes import KeyNote


@dataclass(frozen=True)
class Verdict:
    """One peer's reply. It agrees if there is no `problem`, even when it lags."""

    has_replied: bool
    problem: str = ""
    standing: Standing | None = None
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

    def verdict(self, peer: Peer, reply: Standing | Absence) -> Verdict:
        standing = believable(self._site.name, peer, reply)
        if isinstance(standing, Absence):
            return Verdict(isinstance(reply, Standing), standing.reason)
        signed = standing.token
        if signed and self.is_contradicted_by(signed):
            return Verdict(True, self.describe(signed), standing, contradiction=signed)
        if signed and (problem := self._reason_to_ignore(signed)):
            return Verdict(True, problem, standing)
        confirmation = standing.copy.confirmation if standing.copy else None
        return Verdict(True, "", standing, standing.receipt, self.confirmed(peer, confirmation))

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
    verdicts: Mapping[Peer, Verdict]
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


def believable(origin: str, peer: Peer, reply: Standing | Absence) -> Standing | Absence:
    """The reply, if its token and its receipt bear the signatures that they claim."""
    if isinstance(reply, Absence):
        return reply
    if reply.is_damaged:
        return Absence(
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
