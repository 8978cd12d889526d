"""One round of the peers' replies, and all that follows from it for the local catalog."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

from icat_plugin.base.errors import TamperedError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.units import format_duration
from icat_plugin.peers.identity.roster import Peer, Roster
from icat_plugin.peers.protocol.client import PeerClient
from icat_plugin.peers.protocol.differences import ProvedDifference, proved
from icat_plugin.peers.protocol.environment import NoReply
from icat_plugin.peers.protocol.messages import PeerReply, PreserverReply
from icat_plugin.peers.protocol.notes import unacknowledged_losses
from icat_plugin.peers.protocol.statements import Receipt, SignedToken, check_token
from icat_plugin.peers.witnessing import known
from icat_plugin.peers.witnessing.rules import (
    Judge,
    Tally,
    choose_policy,
    held_by_enough,
    preserver_shortage,
)
from icat_plugin.treappad import Pad, Token


class Round:
    """Make it after the replies have come and the pad was refreshed: a seal may be under way."""

    def __init__(
        self,
        home: Home,
        pad: Pad,
        roster: Roster,
        client: PeerClient,
        replies: Mapping[Peer, PeerReply | NoReply],
    ) -> None:
        self._home, self._pad, self._roster, self._client = home, pad, roster, client
        self._before = known.load_known(home)
        self._judge = Judge(client.signer.card, pad.history, roster)
        self.verdicts = {peer: self._judge.verdict(peer, reply) for peer, reply in replies.items()}
        policy = choose_policy(client.settings, len(roster.voters))
        self.tally = Tally(self.verdicts, roster.voters, policy)
        self.tally_with_joiners = replace(
            self.tally,
            voters=roster.peers,
            policy=choose_policy(client.settings, len(roster.peers)),
        )
        self._confirmations = {
            peer: self._confirmation(peer) for peer in roster.peers if peer.role == "preserver"
        }

    @property
    def preserved(self) -> int | None:
        """The newest snapshot that more preservers confirm than may lie, or all if they are few."""
        confirmed = [receipt.snapshot for receipt in self._confirmations.values() if receipt]
        return held_by_enough(confirmed, min(self._enough_preservers, len(self._confirmations)))

    @property
    def replay_after(self) -> int:
        """The snapshot up to which others vouch that the tree only grew."""
        if len(self._confirmations) >= self._enough_preservers:
            vouched = self.preserved
        else:
            # Without a quorum the outcome is inconclusive anyway, so hearsay may spare the work.
            vouched = self.tally.witnessed if self.tally.has_quorum else self._before.witnessed
        doubted = [copy.failed.snapshot - 1 for _, copy in self.copies() if copy.failed]
        return max(min(vouched or 0, self._pad.token.number, *doubted), 0)

    def contradictions(self) -> dict[SignedToken, str]:
        """Tokens of this site that the catalog does not extend, whether shown now or before."""
        found = {}
        for signed in known.kept_evidence(self._home):
            if self._is_genuine(signed) and self._judge.is_contradicted_by(signed):
                found[signed] = f"The evidence kept earlier {self._judge.describe(signed)}."
        holders: dict[SignedToken, list[str]] = {}
        for peer, verdict in self.verdicts.items():
            if verdict.contradiction:
                holders.setdefault(verdict.contradiction, []).append(peer.name)
        for signed, names in holders.items():
            who = f"Each of {', '.join(names)}" if len(names) > 1 else f"The peer {names[0]}"
            found[signed] = f"{who} {self._judge.describe(signed)}."
        return found

    def unacknowledged_losses(self) -> dict[Token, str]:
        return unacknowledged_losses(self._pad.history, self._roster)

    def differences(self) -> list[ProvedDifference]:
        """Those that no administrator has accepted."""
        accepted = self._roster.differences_accepted_at
        token = Token.parse(accepted) if accepted else None
        up_to = token.number if token and self._pad.history.extends(token) else 0
        claims = [claim for _, copy in self.copies() for claim in copy.differences]
        shown = (proved(claim, self._pad) for claim in claims)
        return sorted({found for found in shown if found and found.since > up_to})

    def check_history(self) -> None:
        """Raise if the history is not the one that the site has signed and its keepers meant."""
        if contradictions := self.contradictions():
            with suppress(OSError):
                for signed in contradictions:
                    known.keep_evidence(self._home, signed)
            raise TamperedError(
                "The catalog was forged, rolled back or restored from an old backup. "
                + " ".join(contradictions.values()),
                "Run `icat recover`. If that finds the catalog sound, the site has forked: "
                "run `icat peer acknowledge`.",
            )
        if unacknowledged := self.unacknowledged_losses():
            raise TamperedError(
                "The catalog gives up snapshots, and the configuration does not say that an "
                f"administrator agreed. {' '.join(unacknowledged.values())}",
                "If one did, run `icat peer acknowledge`. Otherwise run `icat recover`.",
            )

    def check_differences(self) -> None:
        if differences := self.differences():
            raise TamperedError(
                " ".join(difference.describe() for difference in differences),
                "The content may have been altered while it was not in the catalog. If the "
                "change is sound, run `icat peer acknowledge`.",
            )

    def remember(self) -> None:
        """Keep what was heard for `status` and for evidence. A read-only home does without."""
        heard, now = {}, self._client.clock()
        for peer, verdict in self.verdicts.items():
            before = self._before.peers.get(peer.name, known.LastReply())
            problem = self._problem(peer)
            heard[peer.name] = known.LastReply(
                verdict.receipt if verdict.agrees else before.receipt,
                self._confirmations.get(peer),
                now if verdict.has_replied else before.heard_at,
                problem,
                (before.problem_since or now) if problem else None,
            )
        witnessed = self.tally.witnessed if self.tally.has_quorum else self._before.witnessed
        with suppress(OSError):
            known.save_known(self._home, known.KnownReplies(heard, witnessed, self.preserved))

    def warnings(self) -> Iterator[str]:
        if not self.tally.has_quorum:
            yield (
                f"Only {self.tally.agreeing} of {counted(len(self.tally.voters), 'verifier')} "
                f"answered in agreement, and at least {self.tally.policy.quorum} must."
            )
        for peer in self.verdicts:
            if problem := self._problem(peer):
                yield f"The {peer.role} {peer.name} {problem}."
        for peer, skew in self._client.skews.items():
            if abs(skew) > 60:
                yield f"The clock of {peer.name} is {format_duration(abs(skew))} off from this one."
        for peer, copy in self.copies():
            if copy.voided_snapshots:
                voided = counted(copy.voided_snapshots, "snapshot")
                yield f"The preserver {peer.name} still holds {voided} declared lost."

    def preserver_shortage(self) -> str:
        return preserver_shortage(self.tally_with_joiners.policy, len(self._confirmations))

    @property
    def _enough_preservers(self) -> int:
        return self.tally_with_joiners.policy.liars + 1

    def _problem(self, peer: Peer) -> str:
        verdict = self.verdicts[peer]
        if verdict.problem or peer.role != "preserver" or not verdict.standing:
            return verdict.problem
        copy = verdict.standing.copy
        if copy is None:
            return (
                "only verifies for this site; its administrator must run "
                "`icat peer accept` with `--role preserver`"
            )
        if copy.failed:
            return f"refused snapshot {copy.failed.snapshot} ({copy.failed.reason.rstrip('.')})"
        if copy.confirmation and not verdict.confirmation:
            return "sent a confirmation that cannot be believed"
        return ""

    def copies(self) -> Iterator[tuple[Peer, PreserverReply]]:
        """What each preserver that agrees says of its copy."""
        for peer in self._confirmations:
            verdict = self.verdicts[peer]
            if verdict.agrees and verdict.standing and verdict.standing.copy:
                yield peer, verdict.standing.copy

    def _confirmation(self, peer: Peer) -> Receipt | None:
        if self.verdicts[peer].agrees:
            return self.verdicts[peer].confirmation
        # What it signed before still shows that the tree only grew, and spares a long replay.
        before = self._before.peers.get(peer.name, known.LastReply())
        return self._judge.confirmed(peer, before.confirmation)

    def _is_genuine(self, signed: SignedToken) -> bool:
        try:
            check_token(signed, self._client.signer.card.name)
        except TamperedError:
            return False
        return True
