"""Verify and seal, for a site that has peers."""

from collections.abc import Iterator
from typing import Literal

from icat_plugin.home import Home
from icat_plugin.outcomes import Sealing, Verification
from icat_plugin.peers.canvass import Canvass
from icat_plugin.peers.client import Client
from icat_plugin.peers.messages import Place, Standing
from icat_plugin.peers.notices import notes_to_record
from icat_plugin.peers.publishing import send_changes, send_token
from icat_plugin.peers.roster import Peer, Roster, change_roster, note_publishing, roster_file
from icat_plugin.peers.surroundings import Absence
from icat_plugin.treappad import Pad, Token
from icat_plugin.treappad.checks import Progress, check_deep, check_growth, check_recent


class Witnessing:
    """One verify or one seal. It begins by asking every peer, with no lock held."""

    def __init__(self, home: Home, pad: Pad, roster: Roster, client: Client) -> None:
        self._home, self._pad, self._roster, self._client = home, pad, roster, client
        self._replies: dict[Peer, Standing | Absence] = client.ask(roster.peers)

    def canvass(self) -> Canvass:
        self._pad.refresh()
        return Canvass(self._home, self._pad, self._roster, self._client, self._replies)

    def verify(self, deep: bool, progress: Progress | None) -> Verification:
        canvass = self.canvass()
        canvass.remember()
        canvass.check_history()
        check_recent(self._pad)
        if deep:
            check_deep(self._pad, progress)
        else:
            check_growth(self._pad, canvass.replay_after, progress)
        canvass.check_differences()
        token, tally, warnings = self._pad.token, canvass.tally, list(canvass.warnings())
        if tally.has_quorum and tally.witnessed != token.number:
            warnings.append(
                f"No quorum has yet witnessed snapshot {token.number}: run `icat seal`."
            )
        if not deep and (shortage := canvass.preserver_shortage()):
            warnings.append(shortage)
        result: Literal["ok", "inconclusive"] = "ok" if tally.has_quorum else "inconclusive"
        return Verification(result, token, tally.witnessed, canvass.preserved, tuple(warnings))

    def seal(self) -> Sealing:
        with self._pad.lock():
            canvass = self.canvass()
            canvass.check_history()
            check_recent(self._pad)
            notes = []
            if canvass.tally.has_quorum:
                # The signature will cover these too, and an attacker may have left them here.
                check_growth(self._pad, canvass.tally.witnessed or 0)
                own_key = self._client.signer.card.public_key
                notes = notes_to_record(self._pad.history, self._roster, own_key)
            before = self._pad.token
            token = self._pad.seal(self._client.clock(), notes)
        warnings: list[str] = []
        if canvass.tally.has_quorum:
            canvass = self._publish(token, canvass, warnings)
        else:
            canvass.remember()
        is_witnessed = (canvass.tally.witnessed or 0) >= max(token.number, 1)
        if not is_witnessed:
            warnings.append(f"Snapshot {token.number} is kept here, for a later seal to publish.")
        return Sealing(token, token != before, not is_witnessed, (*canvass.warnings(), *warnings))

    def _publish(self, token: Token, asked: Canvass, warnings: list[str]) -> Canvass:
        note_publishing(self._home, self._roster)
        # Peers on another branch are told too, so that their administrators learn of the fork.
        standings = {peer: v.standing for peer, v in asked.verdicts.items() if v.standing}
        replies = send_token(self._client, self._pad, token, standings)
        self._replies |= {
            peer: reply
            for peer, reply in replies.items()
            if asked.verdicts[peer].agrees or isinstance(reply, Standing)
        }
        canvass = self.canvass()
        canvass.remember()
        canvass.check_history()
        warnings += self._send_changes(token, canvass)
        warnings += self._let_joiners_vote(canvass)
        return canvass

    def _send_changes(self, token: Token, canvass: Canvass) -> Iterator[str]:
        wanted: dict[Peer, Place] = {
            peer: copy.wanted for peer, copy in canvass.copies() if copy.wanted.snapshot > 0
        }
        for peer, reply in send_changes(self._client, self._pad, token, wanted).items():
            if isinstance(reply, Absence):
                yield f"The preserver {peer.name} was sent changes, but {reply.reason}."
            elif reply.copy and reply.copy.wanted.snapshot <= token.number:
                yield (
                    f"The preserver {peer.name} still lacks snapshot {reply.copy.wanted.snapshot}. "
                    "The next seal goes on from there."
                )

    def _let_joiners_vote(self, canvass: Canvass) -> Iterator[str]:
        joiners = tuple(peer for peer in self._roster.peers if peer.is_joining)
        newest = self._pad.token.number
        if joiners and canvass.tally.witnessed == canvass.tally_with_joiners.witnessed == newest:
            try:
                change_roster(self._home, lambda roster: roster.with_votes_for(joiners))
            except OSError:
                yield (
                    "The new peers have caught up, but have no vote until `icat seal` is run "
                    f"by someone who may write {roster_file(self._home)}."
                )
