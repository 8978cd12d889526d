"""Choose what to recover: the longest signed history that a quorum of replies leads up to."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from icat_plugin.base.errors import InconclusiveError, NotFoundError, TamperedError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.peers.identity.roster import Peer, Roster, roster_file
from icat_plugin.peers.protocol.client import PeerClient
from icat_plugin.peers.protocol.environment import NoReply
from icat_plugin.peers.protocol.messages import FetchRecords, PeerReply, Records
from icat_plugin.peers.protocol.notes import key_in_force, leave_fork_command
from icat_plugin.peers.protocol.statements import SignedToken
from icat_plugin.peers.witnessing.rules import believable, choose_policy, held_by_enough
from icat_plugin.treappad import History, Record, Token


@dataclass(frozen=True)
class Target:
    history: History
    replies: Mapping[Peer, PeerReply | NoReply]
    supporters: Mapping[Peer, PeerReply]
    absences: list[str]

    @property
    def token(self) -> Token:
        return self.history.token(len(self.history) - 1)


class TargetSearch:
    """Asks every peer when it is made. The records that it fetches go into `folder`."""

    def __init__(self, home: Home, roster: Roster, client: PeerClient, folder: Path) -> None:
        self._home, self._roster, self._client, self._folder = home, roster, client, folder
        self._site = client.signer.card
        self._policy = choose_policy(client.settings, len(roster.voters))
        self._replies = client.ask(roster.peers)
        self._believed = {peer: self._believe(peer, reply) for peer, reply in self._replies.items()}
        self._standings = {p: s for p, s in self._believed.items() if isinstance(s, PeerReply)}

    def find(self) -> Target:
        if not self._is_quorum(self._standings):
            raise self._no_quorum()
        held = {peer: s.token for peer, s in self._standings.items() if s.token}
        faults = {}
        for peer in sorted(held, key=lambda peer: -held[peer].snapshot):
            history = History(self._home.files, self._folder, None)
            try:
                if self._fetch_if_supported(peer, held[peer], history):
                    supporters = self._supporters(history)
                    return Target(
                        history, self._replies, supporters, _absences(self._believed, supporters)
                    )
            except (TamperedError, UsageError) as error:
                # Whatever is wrong with one peer's records, the next may have them right.
                faults[peer] = f" {error.message}"
            history.close()
        if self._is_quorum({p: s for p, s in self._standings.items() if p not in held}):
            raise NotFoundError(f"The peers hold nothing for {self._site.name}.")
        lines = [f"{p.name} holds {signed.token}.{faults.get(p, '')}" for p, signed in held.items()]
        raise InconclusiveError(
            "The verifiers that answered do not agree on any history that they could supply. "
            + " ".join([*lines, *_absences(self._believed, self._standings)]),
            "Nothing was changed. Try again when more of them answer. If all did, the site has "
            "forked: find out which history is right. If the catalog has it, run `icat peer "
            "acknowledge`. Otherwise each peer that holds another must run "
            f"{leave_fork_command(self._site.name)}.",
        )

    def _fetch_if_supported(self, peer: Peer, signed: SignedToken, history: History) -> bool:
        # A liar can claim any length, so first fetch only as much as some honest peer holds.
        claims = [s.token.snapshot for s in self._standings.values() if s.token]
        plausible = held_by_enough(claims, self._policy.liars + 1) or 0
        self._fetch(peer, history, min(signed.snapshot, plausible))
        if not self._is_signed_by_site(signed, history):
            return False
        self._fetch(peer, history, signed.snapshot)
        return (
            history.newest == signed.token
            and self._is_quorum(self._supporters(history))
            and self._is_signed_by_site(signed, history)
        )

    def _is_signed_by_site(self, signed: SignedToken, history: History) -> bool:
        """A new home has only the history to tell it the old key, and a liar can write history.

        So it believes only as much of it as more verifiers hold than may lie.
        """
        if signed.public_key == self._site.public_key:
            return True
        voters = self._roster.voters
        tokens = [s.token.token for p, s in self._standings.items() if s.token and p in voters]
        # While only part is fetched, a token past that part gets the benefit of the doubt.
        is_partial = len(history) <= signed.snapshot
        held = [
            token.number
            for token in tokens
            if history.extends(token) or (is_partial and token.number >= len(history))
        ]
        vouched = held_by_enough(held, self._policy.liars + 1)
        if vouched is None:
            return False
        key = key_in_force(history.noted_records(), vouched)
        return signed.snapshot <= vouched or signed.public_key == key

    def _fetch(self, peer: Peer, history: History, last: int) -> None:
        self._home.files.ensure_folder(self._folder)
        while len(history) <= last:
            reply = self._client.call(peer, FetchRecords(len(history)), Records)
            if isinstance(reply, NoReply) or not reply.records:
                raise TamperedError("It did not send its records.")
            history.append(map(Record.decode, reply.records[: last + 1 - len(history)]))

    def _supporters(self, history: History) -> dict[Peer, PeerReply]:
        return {
            peer: standing
            for peer, standing in self._standings.items()
            if not standing.token or history.extends(standing.token.token)
        }

    def _is_quorum(self, agreeing: Mapping[Peer, PeerReply]) -> bool:
        voters = self._roster.voters
        replies = sum(isinstance(self._replies[peer], PeerReply) for peer in voters)
        return self._policy.accepts(replies, sum(peer in agreeing for peer in voters))

    def _believe(self, peer: Peer, reply: PeerReply | NoReply) -> PeerReply | NoReply:
        standing = believable(self._site.name, peer, reply)
        signed = standing.token if isinstance(standing, PeerReply) else None
        if signed and str(signed.token) in self._roster.dead_branches:
            return NoReply(
                "is on a branch that was given up; if that was a mistake, delete "
                f"{signed.token} from `dead_branches` in {roster_file(self._home)}, and "
                "otherwise its administrator must run "
                f"{leave_fork_command(self._site.name)}"
            )
        return standing

    def _no_quorum(self) -> InconclusiveError:
        voters, answered = self._roster.voters, self._standings
        return InconclusiveError(
            f"Only {sum(peer in answered for peer in voters)} of "
            f"{counted(len(voters), 'verifier')} answered, and at least {self._policy.quorum} "
            f"must. {' '.join(_absences(self._believed, answered))}",
            "Nothing was changed. Try again when more of them answer.",
        )


def _absences(
    replies: Mapping[Peer, PeerReply | NoReply], agreeing: Mapping[Peer, PeerReply]
) -> list[str]:
    return [
        f"The {peer.role} {peer.name} "
        f"{reply.reason if isinstance(reply, NoReply) else 'holds a token of another history'}."
        for peer, reply in replies.items()
        if peer not in agreeing
    ]
