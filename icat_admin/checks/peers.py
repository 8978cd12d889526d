"""Whether the peers are enough and answer, and what this site holds for its origins."""

from collections.abc import Iterator

from icat_admin.checks import Diagnosis, good, problem, warning
from icat_plugin.base.errors import InconclusiveError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.units import format_duration, format_size
from icat_plugin.peers.identity.roster import Roster, load_roster
from icat_plugin.peers.identity.settings import peer_settings
from icat_plugin.peers.witnessing.policy import choose_policy, preserver_shortage
from tasks.alerts.topics import peers as peers_topic

_NOTABLE_SKEW_SECONDS = 60


def check(home: Home) -> Iterator[Diagnosis]:
    """Whether the peers answer and can meet the policy, and how the origins served here stand."""
    roster = load_roster(home)
    if roster.peers:
        yield from _check_policy(home, roster)
        yield from _check_answers(home, roster)
        peers_topic.watch(home)
    if roster.origins:
        yield from _check_origins(home)


def _check_policy(home: Home, roster: Roster) -> Iterator[Diagnosis]:
    policy = choose_policy(peer_settings(home), len(roster.voters))
    if policy.bearable_liars:
        yield good("peers", policy.in_words())
    else:
        hint = "To stay safe when one verifier is dishonest, have four, and the default policy."
        yield warning("peers", policy.in_words(), hint)
    preservers = sum(peer.role == "preserver" for peer in roster.peers)
    if shortage := preserver_shortage(policy, preservers):
        yield warning("peers", shortage, "Add one with `icat peer add CARD --role preserver`.")
    if joiners := [peer.name for peer in roster.peers if peer not in roster.voters]:
        message = f"New peers have no vote until they have caught up: {', '.join(joiners)}."
        yield warning("peers", message, "Run `icat seal`.")


def _check_answers(home: Home, roster: Roster) -> Iterator[Diagnosis]:
    from icat_plugin.peers.protocol.client import connect
    from icat_plugin.peers.protocol.environment import REAL, NoReply
    from icat_plugin.peers.witnessing.rules import believable

    with connect(home, REAL) as client:
        replies = client.ask(roster.peers)
    answering = 0
    for peer, reply in replies.items():
        answer = believable(client.signer.card.name, peer, reply)
        if isinstance(answer, NoReply):
            message = f"The {peer.role} {peer.name} {answer.reason}."
            yield warning("peers", message, "Tell its administrator.")
            continue
        answering += peer in roster.voters
        if peer.role == "preserver" and not answer.copy:
            hint = "Its administrator must run `icat peer accept CARD --role preserver`."
            yield warning("peers", f"{peer.name} verifies, but does not preserve.", hint)
        elif (skew := abs(client.skews.get(peer, 0))) > _NOTABLE_SKEW_SECONDS:
            message = f"The clock of {peer.name} is {format_duration(skew)} off from this one."
            yield warning("peers", message, "Receipts carry its time, so set the wrong one right.")
        else:
            yield good("peers", f"The {peer.role} {peer.name} answers.")
    if not choose_policy(client.settings, len(roster.voters)).accepts(answering, answering):
        message = f"Only {counted(answering, 'verifier')} answered, which is too few."
        yield problem("peers", InconclusiveError(message, "Nothing is witnessed until more do."))


def _check_origins(home: Home) -> Iterator[Diagnosis]:
    from icat_plugin.peers.serving.origins import served_origins

    for held in served_origins(home):
        if not held.problems:
            snapshot = "nothing yet" if held.snapshot is None else f"snapshot {held.snapshot}"
            yield good(
                "origins", f"Holding {snapshot} of {held.name}, in {format_size(held.space)}."
            )
