"""One round of the peers' replies: keep what it showed, and put its verdict into words.

The verdict itself is reached in `rules.py`.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress

from icat_plugin.base.errors import ContradictedError, TamperedError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.units import format_duration
from icat_plugin.concerns import end_concern, keep_concern
from icat_plugin.damage import (
    CATALOG_CONTRADICTED,
    FORGED_OR_OLD,
    contradiction_concern,
    how_it_differs,
    unagreed_loss,
)
from icat_plugin.peers.identity.roster import Peer, Roster
from icat_plugin.peers.protocol.client import PeerClient
from icat_plugin.peers.protocol.differences import ProvedDifference, proved
from icat_plugin.peers.protocol.environment import NoReply
from icat_plugin.peers.protocol.messages import PeerReply
from icat_plugin.peers.protocol.notes import leave_fork_command
from icat_plugin.peers.protocol.statements import SignedToken
from icat_plugin.peers.witnessing import known
from icat_plugin.peers.witnessing.policy import choose_policy, preserver_shortage
from icat_plugin.peers.witnessing.rules import Objection, RoundVerdict
from icat_plugin.treappad import Pad


class Round:
    """The peers' replies, held against the local catalog.

    Make it after the replies have come and the pad was refreshed: a seal may be under way.
    """

    def __init__(
        self,
        home: Home,
        pad: Pad,
        roster: Roster,
        client: PeerClient,
        replies: Mapping[Peer, PeerReply | NoReply],
    ) -> None:
        self._home, self._pad, self._client = home, pad, client
        self._before = known.load_known(home)
        self.verdict = RoundVerdict(
            client.signer.card,
            pad.history,
            roster,
            replies,
            policy=choose_policy(client.settings, len(roster.voters)),
            policy_with_joiners=choose_policy(client.settings, len(roster.peers)),
            before=self._before,
        )
        self.tally = self.verdict.tally

    def contradictions(self) -> dict[SignedToken, str]:
        """The tokens that contradict the catalog, shown now or before, each with a sentence."""
        found = self.verdict.contradictions(known.kept_evidence(self._home))
        return {
            signed: f"{_who(holders)} {self._holds(signed)}." for signed, holders in found.items()
        }

    def differences(self) -> list[ProvedDifference]:
        """The differences from lost snapshots that are proved, and that nobody has accepted."""
        claims = [claim for _, copy in self.verdict.copies() for claim in copy.differences]
        return self.verdict.unaccepted(proved(claim, self._pad) for claim in claims)

    def check_history(self) -> None:
        """Raise TamperedError for a contradiction, which is kept, or an unacknowledged loss."""
        try:
            self._check_history()
        except ContradictedError as error:
            keep_concern(self._home, contradiction_concern(error.message, error.hint))
            raise
        if self.tally.has_quorum:
            end_concern(self._home, CATALOG_CONTRADICTED)

    def _check_history(self) -> None:
        if contradictions := self.contradictions():
            with suppress(OSError):
                for signed in contradictions:
                    known.keep_evidence(self._home, signed)
            raise ContradictedError(
                " ".join([FORGED_OR_OLD, *contradictions.values()]),
                "Run `icat recover`. If that finds the catalog sound, the site has forked: "
                "run `icat peer acknowledge`.",
            )
        if unacknowledged := self.verdict.unacknowledged_losses():
            raise ContradictedError(
                unagreed_loss("The catalog", unacknowledged),
                "If the loss was meant, run `icat peer acknowledge`. Otherwise run `icat recover`.",
            )

    def check_differences(self) -> None:
        """Raise TamperedError if there are `differences`."""
        if differences := self.differences():
            raise TamperedError(
                " ".join(difference.describe() for difference in differences),
                "The content may have been altered while it was not in the catalog. If the "
                "change is sound, run `icat peer acknowledge`.",
            )

    def remember(self, refusals: Mapping[Peer, str] | None = None) -> None:
        """Keep what was heard for `status` and for evidence. A read-only home does without.

        `refusals` says why preservers took no changes, if any were sent.
        """
        heard, now, verdict = {}, self._client.clock(), self.verdict
        for peer, vote in verdict.votes.items():
            before = self._before.peers.get(peer.name, known.LastReply())
            concern = self._concern(peer)
            heard[peer.name] = known.LastReply(
                vote.receipt if vote.agrees else before.receipt,
                verdict.confirmations.get(peer),
                now if vote.has_replied else before.heard_at,
                concern,
                (before.problem_since or now) if concern else None,
                vote.objection is Objection.CONTRADICTION,
                before.refusal if refusals is None else refusals.get(peer, ""),
                vote.agrees,
            )
        failing = None if self.tally.has_quorum else self._before.no_quorum_since or now
        replies = known.KnownReplies(heard, verdict.last_witnessed, verdict.preserved, failing)
        with suppress(OSError):
            known.save_known(self._home, replies)

    def remember_refusals(self, refusals: Mapping[Peer, str]) -> None:
        """Keep why preservers took no changes, unless that is known already."""
        if any(refusals.values()) or any(one.refusal for one in self._before.peers.values()):
            self.remember(refusals)

    def warnings(self) -> Iterator[str]:
        """A sentence for a missing quorum, and for each concern about a peer."""
        if not self.tally.has_quorum:
            yield (
                f"Only {self.tally.agreeing} of {counted(len(self.tally.voters), 'verifier')} "
                f"answered in agreement, and at least {self.tally.policy.quorum} must."
            )
        for peer in self.verdict.votes:
            if concern := self._concern(peer):
                yield f"The {peer.role} {peer.name} {concern}."
        for peer, skew in self._client.skews.items():
            if abs(skew) > 60:
                yield f"The clock of {peer.name} is {format_duration(abs(skew))} off from this one."
        for peer, copy in self.verdict.copies():
            if copy.voided_snapshots:
                voided = counted(copy.voided_snapshots, "snapshot")
                yield f"The preserver {peer.name} still holds {voided} declared lost."

    def preserver_shortage(self) -> str:
        """A warning, if liars could be all the preservers there are."""
        verdict = self.verdict
        return preserver_shortage(verdict.tally_with_joiners.policy, len(verdict.confirmations))

    def _concern(self, peer: Peer) -> str:
        """What is wrong with a peer, if anything, worded to follow its name."""
        vote = self.verdict.votes[peer]
        if isinstance(vote.reply, NoReply):
            return vote.reply.reason
        if vote.objection and vote.token:
            return self._objection_in_words(vote.objection, vote.token)
        if peer.role != "preserver":
            return ""
        copy = vote.reply.copy
        if copy is None:
            return (
                "only verifies for this site; its administrator must run "
                "`icat peer accept` with `--role preserver`"
            )
        if copy.failed:
            return f"refused snapshot {copy.failed.snapshot} ({copy.failed.reason.rstrip('.')})"
        if copy.confirmation and not vote.confirmation:
            return "sent a confirmation that cannot be believed"
        return ""

    def _objection_in_words(self, objection: Objection, signed: SignedToken) -> str:
        if objection is Objection.CONTRADICTION:
            return self._holds(signed)
        command = leave_fork_command(self._client.signer.card.name)
        must_leave = f"its administrator must run {command}"
        if objection is Objection.DEAD_BRANCH:
            return (
                f"holds a history that this site gave up after a fork; {must_leave}, and then "
                "`icat seal` here brings it up to date; if giving it up was a mistake, run "
                "`icat recover` here instead"
            )
        return (
            f"holds a token for snapshot {signed.snapshot} whose key is retired or not this "
            f"site's; in a new or restored home run `icat recover`, and otherwise {must_leave}"
        )

    def _holds(self, signed: SignedToken) -> str:
        fault = how_it_differs(self._pad.history, signed.token)
        return f"holds the token {signed.token}, signed by this site, but the catalog {fault}"


def _who(holders: list[Peer]) -> str:
    if len(holders) > 1:
        return f"Each of {', '.join(peer.name for peer in holders)}"
    return f"The peer {holders[0].name}" if holders else "An earlier reply from a peer"
