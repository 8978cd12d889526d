"""Find the history to recover, by the rules in `peers/witnessing/rules.py`."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from icat_plugin.base.errors import InconclusiveError, NotFoundError, TamperedError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.peers.identity.roster import Peer, Roster, roster_file
from icat_plugin.peers.protocol.client import PeerClient
from icat_plugin.peers.protocol.environment import NoReply
from icat_plugin.peers.protocol.messages import FetchRecords, PeerReply, Records
from icat_plugin.peers.protocol.notes import leave_fork_command
from icat_plugin.peers.protocol.statements import SignedToken
from icat_plugin.peers.witnessing.policy import choose_policy
from icat_plugin.peers.witnessing.rules import RecoveryRules
from icat_plugin.treappad import History, Record, Token


@dataclass(frozen=True)
class Target:
    """The history to recover, the peers that support it, and a sentence on each that does not.

    If locked `buckets` gave the history, these are their addresses.
    """

    history: History
    replies: Mapping[Peer, PeerReply | NoReply]
    supporters: Mapping[Peer, PeerReply]
    absences: list[str]
    buckets: tuple[str, ...] = ()

    @property
    def token(self) -> Token:
        """The token of the history's newest snapshot."""
        return self.history.token(len(self.history) - 1)


class TargetSearch:
    """Fetches the history behind each peer's token in turn, until the rules accept one.

    It asks every peer when it is made. The records that it fetches go into `folder`.
    """

    def __init__(self, home: Home, roster: Roster, client: PeerClient, folder: Path) -> None:
        self._home, self._roster, self._client, self._folder = home, roster, client, folder
        self._site = client.signer.card
        self._policy = choose_policy(client.settings, len(roster.voters))
        self.replies = client.ask(roster.peers)
        self._rules = RecoveryRules(self._site, roster, self.replies, self._policy)

    def find(self) -> Target:
        """The history to recover. Raises NotFoundError or InconclusiveError if there is none."""
        rules = self._rules
        if not rules.has_enough_replies:
            raise self._no_quorum()
        faults = {}
        for peer, signed in rules.candidates():
            history = History(self._home.files, self._folder, None)
            try:
                if self._fetch_if_supported(peer, signed, history):
                    supporters = rules.supporters(history)
                    return Target(history, self.replies, supporters, self._absences(supporters))
            except (TamperedError, UsageError) as error:
                # Whatever is wrong with one peer's records, the next may have them right.
                faults[peer] = f" {error.message}"
            history.close()
        if rules.is_nothing_held:
            raise NotFoundError(f"The peers hold nothing for {self._site.name}.")
        lines = [
            f"{p.name} holds {signed.token}.{faults.get(p, '')}"
            for p, signed in rules.tokens.items()
        ]
        raise InconclusiveError(
            "The verifiers that answered do not agree on any history that they could supply. "
            + " ".join([*lines, *self._absences(rules.counted)]),
            "Nothing was changed. Try again when more of them answer. If all did, the site has "
            "forked: find out which history is right. If the catalog has it, run `icat peer "
            "acknowledge`. Otherwise each peer that holds another must run "
            f"{leave_fork_command(self._site.name)}.",
        )

    def _fetch_if_supported(self, peer: Peer, signed: SignedToken, history: History) -> bool:
        # First only as much as some honest peer holds, so that a liar cannot fill the disk.
        self._fetch(peer, history, self._rules.plausible(signed))
        if not self._rules.is_signed_by_site(signed, history):
            return False
        self._fetch(peer, history, signed.snapshot)
        return self._rules.accepts(signed, history)

    def _fetch(self, peer: Peer, history: History, last: int) -> None:
        self._home.files.ensure_folder(self._folder)
        while len(history) <= last:
            reply = self._client.call(peer, FetchRecords(len(history)), Records)
            if isinstance(reply, NoReply) or not reply.records:
                raise TamperedError("It did not send its records.")
            history.append(map(Record.decode, reply.records[: last + 1 - len(history)]))

    def _no_quorum(self) -> InconclusiveError:
        voters, answered = self._roster.voters, self._rules.counted
        return InconclusiveError(
            f"Only {sum(peer in answered for peer in voters)} of "
            f"{counted(len(voters), 'verifier')} answered, and at least {self._policy.quorum} "
            f"must. {' '.join(self._absences(answered))}",
            "Nothing was changed. Try again when more of them answer.",
        )

    def _absences(self, agreeing: Collection[Peer]) -> list[str]:
        return [
            f"The {peer.role} {peer.name} {self._why_absent(peer)}."
            for peer in self.replies
            if peer not in agreeing
        ]

    def _why_absent(self, peer: Peer) -> str:
        if token := self._rules.on_dead_branch.get(peer):
            return (
                "holds a history that this site gave up; if that was a mistake, delete "
                f"{token} from `dead_branches` in {roster_file(self._home)}, and "
                f"otherwise its administrator must run {leave_fork_command(self._site.name)}"
            )
        reply = self._rules.believed[peer]
        return reply.reason if isinstance(reply, NoReply) else "holds a token of another history"
