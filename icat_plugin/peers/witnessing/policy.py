"""The policies, which say how many agreeing verifiers make a quorum, and what each can bear."""

import pkgutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from icat_plugin.base.errors import UsageError
from icat_plugin.base.text import counted
from icat_plugin.peers.identity.settings import PeerSettings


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
        """Whether that many agreeing verifiers, out of that many replies, are a quorum."""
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
        """How many verifiers can be away while the rest still make a quorum."""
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
        """The quorum, and how many may lie or be away, as sentences for the administrator."""
        liars, absentees = self.bearable_liars, self.bearable_absentees
        lying = "They must all be honest."
        if liars:
            lying = f"The catalog stays safe with up to {counted(liars, 'dishonest verifier')}."
        away = "They must all answer."
        if absentees:
            or_lying = " or dishonest" if liars else ""
            away = f"Work goes on with up to {absentees} away{or_lying}."
        return f"Of {counted(self.verifiers, 'verifier')}, {self.quorum} must agree. {lying} {away}"


def choose_policy(settings: PeerSettings, verifiers: int) -> Policy:
    """The policy that the settings name, for that many verifiers. It may load the host's code."""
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
        f"It takes {counted(policy.liars + 1, 'preserver')} to confirm that no old entry was "
        f"changed, and this site has {preservers or 'none'}. Until it has more, only "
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
