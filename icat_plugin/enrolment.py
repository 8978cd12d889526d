"""What an administrator says of other sites: rely on one, serve one, or accept a rare event."""

from dataclasses import dataclass

from msgspec.structs import replace

from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.roster import Role, Roster, change_roster, load_roster
from icat_plugin.peers.identity.site import Card, set_up_site
from icat_plugin.peers.protocol.client import connect
from icat_plugin.peers.protocol.environment import REAL, Environment
from icat_plugin.peers.witnessing.known import load_known
from icat_plugin.peers.witnessing.sealing import Witnessing


@dataclass(frozen=True)
class Irregularities:
    """What makes a verify fail until an administrator has acknowledged it."""

    dead_branches: tuple[str, ...]
    losses: tuple[str, ...]
    differences_up_to: str | None
    lines: tuple[str, ...]


def add_peer(home: Home, card: Card, role: Role) -> Roster:
    """Enrol another site as a verifier or preserver of this one. Returns the new roster."""
    check_is_another_site(home, card)
    is_witnessed = load_known(home).witnessed is not None
    return change_roster(home, lambda was: was.with_peer(card, role, is_witnessed=is_witnessed))


def accept_origin(home: Home, card: Card, role: Role) -> Roster:
    """Agree to serve another site in that role. Returns the new roster."""
    check_is_another_site(home, card)
    return change_roster(home, lambda was: was.with_origin(card, role))


def find_irregularities(home: Home, environment: Environment = REAL) -> Irregularities:
    """Ask the peers, and gather the losses, forks and differences to acknowledge."""
    roster = load_roster(home)
    if not roster.peers:
        raise UsageError("This site has no peers.", "There is nothing to acknowledge.")
    with Origin.open(home, environment) as origin, connect(home, environment) as client:
        peer_round = Witnessing(home, origin.pad, roster, client).peer_round()
        forks, losses = peer_round.contradictions(), peer_round.verdict.unacknowledged_losses()
        if forks and not peer_round.tally.has_quorum:
            warning = [
                "Too few verifiers agree with this catalog. If it is wrong, run `icat recover`."
            ]
        else:
            warning = []
        differences = peer_round.differences()
        since = max((difference.since for difference in differences), default=None)
        return Irregularities(
            tuple(dict.fromkeys(str(signed.token) for signed in forks)),
            tuple(map(str, losses)),
            str(origin.pad.history.token(since)) if since else None,
            (*forks.values(), *losses.values(), *(d.describe() for d in differences), *warning),
        )


def acknowledge(home: Home, found: Irregularities) -> None:
    """Write into the roster that the administrator accepts these, so that a verify can pass."""
    change_roster(
        home,
        lambda was: replace(
            was.with_losses(found.losses),
            dead_branches=tuple(dict.fromkeys(was.dead_branches + found.dead_branches)),
            differences_accepted_at=found.differences_up_to or was.differences_accepted_at,
        ),
    )


def check_is_another_site(home: Home, card: Card) -> None:
    """Raise UsageError if the card has this site's own name or key."""
    set_up_site(home)
    own = Signer.load(home).card
    if card.public_key == own.public_key or card.name == own.name:
        raise UsageError(
            f"That card has this site's own name or key ({own.name}).",
            "A site cannot be its own peer. Use the other site's card.",
        )
