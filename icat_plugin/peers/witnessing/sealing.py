"""Verify and seal with peers: send verifiers the token, and preservers the change sets."""

from collections.abc import Iterator, Mapping
from itertools import chain

from icat_plugin.base.home import Home
from icat_plugin.peers.identity.roster import (
    Peer,
    Roster,
    change_roster,
    note_publishing,
    roster_file,
)
from icat_plugin.peers.protocol.client import PeerClient
from icat_plugin.peers.protocol.environment import NoReply
from icat_plugin.peers.protocol.messages import (
    Changes,
    PeerReply,
    Piece,
    Position,
    Preserve,
    Witness,
)
from icat_plugin.peers.protocol.notes import notes_to_record
from icat_plugin.peers.protocol.statements import sign_token
from icat_plugin.peers.protocol.transfer import cut_into_pieces, next_batch, next_records
from icat_plugin.peers.witnessing.outcomes import Sealing, Verification
from icat_plugin.peers.witnessing.round import Round
from icat_plugin.treappad import Pad, Token
from icat_plugin.treappad.checks import SnapshotProgress, check_deep, check_growth, check_recent
from icat_plugin.treappad.format.changesets import encode_changes


class Witnessing:
    """One verify or one seal. It begins by asking every peer, with no lock held."""

    def __init__(self, home: Home, pad: Pad, roster: Roster, client: PeerClient) -> None:
        self._home, self._pad, self._roster, self._client = home, pad, roster, client
        self._replies: dict[Peer, PeerReply | NoReply] = client.ask(roster.peers)

    def peer_round(self) -> Round:
        """Hold the replies so far against the catalog as it is now."""
        self._pad.refresh()
        return Round(self._home, self._pad, self._roster, self._client, self._replies)

    def ask(self) -> Round:
        """Keep the replies. One that contradicts the catalog raises TamperedError."""
        peer_round = self.peer_round()
        peer_round.remember()
        peer_round.check_history()
        return peer_round

    def verify(self, deep: bool, progress: SnapshotProgress | None) -> Verification:
        """Check the catalog against the replies. Tampering raises TamperedError."""
        peer_round = self.ask()
        check_recent(self._pad)
        if deep:
            check_deep(self._pad, progress)
        else:
            check_growth(
                self._pad, peer_round.verdict.replay_after(self._pad.token.number), progress
            )
        peer_round.check_differences()
        token, tally, warnings = self._pad.token, peer_round.tally, list(peer_round.warnings())
        if tally.is_behind(token):
            warnings.append(
                f"Too few verifiers have witnessed snapshot {token.number} so far: run `icat seal`."
            )
        if not deep and (shortage := peer_round.preserver_shortage()):
            warnings.append(shortage)
        preserved = peer_round.verdict.preserved
        return Verification(tally.result, token, tally.witnessed, preserved, tuple(warnings))

    def seal(self) -> Sealing:
        """Take a snapshot, and send it to the peers if a quorum agrees with the history."""
        with self._pad.lock():
            peer_round = self.peer_round()
            peer_round.check_history()
            check_recent(self._pad)
            notes = []
            if peer_round.tally.has_quorum:
                # The signature will cover these too, and an attacker may have left them here.
                check_growth(self._pad, peer_round.tally.witnessed or 0)
                own_key = self._client.signer.card.public_key
                notes = notes_to_record(self._pad.history, self._roster, own_key)
            before = self._pad.token
            token = self._pad.seal(self._client.clock(), notes)
        warnings: list[str] = []
        if peer_round.tally.has_quorum:
            peer_round = self._publish(token, peer_round, warnings)
        else:
            peer_round.remember()
        is_witnessed = peer_round.tally.has_witnessed(token)
        if not is_witnessed:
            warnings.append(
                f"Snapshot {token.number} is stored here. A later seal sends it to the peers."
            )
        return Sealing(
            token, token != before, not is_witnessed, (*peer_round.warnings(), *warnings)
        )

    def _publish(self, token: Token, asked: Round, warnings: list[str]) -> Round:
        note_publishing(self._home, self._roster)
        # Peers on another branch are told too, so that their administrators learn of the fork.
        votes = asked.verdict.votes
        believed = {peer: v.reply for peer, v in votes.items() if isinstance(v.reply, PeerReply)}
        replies = send_token(self._client, self._pad, token, believed)
        self._replies |= {
            peer: reply
            for peer, reply in replies.items()
            if votes[peer].agrees or isinstance(reply, PeerReply)
        }
        peer_round = self.ask()
        warnings += self._send_changes(token, peer_round)
        warnings += self._let_joiners_vote(peer_round)
        return peer_round

    def _send_changes(self, token: Token, peer_round: Round) -> Iterator[str]:
        wanted: dict[Peer, Position] = {
            peer: copy.wanted
            for peer, copy in peer_round.verdict.copies()
            if copy.wanted.snapshot > 0
        }
        replies = send_changes(self._client, self._pad, token, wanted)
        peer_round.remember_refusals(
            {peer: reply.reason for peer, reply in replies.items() if isinstance(reply, NoReply)}
        )
        for peer, reply in replies.items():
            if isinstance(reply, NoReply):
                yield f"The preserver {peer.name} was sent changes, but {reply.reason}."
            elif reply.copy and reply.copy.wanted.snapshot <= token.number:
                yield (
                    f"The preserver {peer.name} still lacks snapshot {reply.copy.wanted.snapshot}. "
                    "The next seal goes on from there."
                )

    def _let_joiners_vote(self, peer_round: Round) -> Iterator[str]:
        if joiners := peer_round.verdict.new_voters(self._pad.token.number):
            try:
                change_roster(self._home, lambda roster: roster.with_votes_for(joiners))
            except OSError:
                yield (
                    "The new peers have caught up, but have no vote until `icat seal` is run "
                    f"by someone who may write {roster_file(self._home)}."
                )


def send_token(
    client: PeerClient, pad: Pad, token: Token, believed: Mapping[Peer, PeerReply]
) -> dict[Peer, PeerReply | NoReply]:
    """Have each peer hold `token`, sending the records that it lacks. Gives their last replies."""
    replies: dict[Peer, PeerReply | NoReply] = {}
    lacking = {peer: min(held.records, token.number + 1) for peer, held in believed.items()}
    deadline = client.clock() + client.settings.transfer_time
    while lacking:
        batches = {
            first: _witness_request(client, pad, token, first) for first in set(lacking.values())
        }
        requests = {peer: batches[first] for peer, first in lacking.items()}
        replies |= client.call_each(requests, PeerReply)
        lacking = {
            peer: reply.records
            for peer, request in requests.items()
            if isinstance(reply := replies[peer], PeerReply)
            and request.token.snapshot < reply.records <= token.number
            and client.clock() < deadline
        }
    return replies


def send_changes(
    client: PeerClient, pad: Pad, token: Token, wanted: Mapping[Peer, Position]
) -> dict[Peer, PeerReply | NoReply]:
    """Send each preserver what it lacks up to `token`, for as long as the settings allow."""
    replies: dict[Peer, PeerReply | NoReply] = {}
    # Preservers that are at the same position share one reading of the catalog.
    streams: dict[Position, Iterator[Piece]] = {}
    deadline = None
    while wanted := {peer: at for peer, at in wanted.items() if at.snapshot <= token.number}:
        streams = {at: streams.get(at) or _pieces(pad, at, token) for at in set(wanted.values())}
        batches = {at: next_batch(stream) for at, stream in streams.items()}
        # Finding where to resume may take long, and must not use up all the time.
        deadline = deadline or client.clock() + client.settings.transfer_time
        sent = {peer: batches[at] for peer, at in wanted.items() if batches[at]}
        requests = {peer: Preserve(Changes(pad.salt, batch)) for peer, batch in sent.items()}
        replies |= client.call_each(requests, PeerReply)
        streams = {batch[-1].next_position: streams[at] for at, batch in batches.items() if batch}
        wanted = {
            peer: reply.copy.wanted
            for peer, batch in sent.items()
            if isinstance(reply := replies[peer], PeerReply)
            and reply.copy
            and reply.copy.wanted >= batch[-1].next_position
            and client.clock() < deadline
        }
    return replies


def _witness_request(client: PeerClient, pad: Pad, token: Token, first: int) -> Witness:
    records = next_records(pad.history, first, token.number + 1)
    # A verifier stores nothing unsigned, so a long history goes in steps that are each signed.
    reached = pad.history.token(first + len(records) - 1)
    return Witness(sign_token(client.signer, reached), first, records)


def _pieces(pad: Pad, start: Position, token: Token) -> Iterator[Piece]:
    void = pad.history.void_ranges()
    later = map(Position, range(start.snapshot + 1, token.number + 1))
    for position in chain([start], later):
        if not any(position.snapshot in lost for lost in void):
            yield from cut_into_pieces(position, encode_changes(pad.changes(position.snapshot)))
