import sys
import time
from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, BinaryIO

import click

from icat_admin.commands._options import confirm, read_card, role_option, yes_option
from icat_admin.output import Outcome, reporting, tell
from icat_plugin.base.errors import EXIT_DAMAGE, EXIT_OK
from icat_plugin.base.home import Home
from icat_plugin.base.units import format_duration, format_size

if TYPE_CHECKING:
    from icat_plugin.peers.identity.roster import Peer, Role
    from icat_plugin.peers.identity.site import Card
    from icat_plugin.peers.serving.origins import ServedOrigin
    from icat_plugin.peers.witnessing.known import PeerState

_card_argument = click.argument("card_file", type=click.File("rb"))


@click.group("peer")
def command() -> None:
    """Work with other sites that protect each other's catalogs.

    The site that owns a catalog is its origin, and the sites that protect it are its peers. Two
    sites introduce themselves by exchanging cards.
    """


@command.command("card")
@reporting
def print_card(home: Home) -> Outcome:
    """Print this site's card: its name, address and public key."""
    import msgspec

    from icat_plugin.peers.identity.keys import Signer
    from icat_plugin.peers.identity.site import card_bytes, set_up_site

    set_up_site(home)
    card = Signer.load(home).card
    tell(f"Fingerprint, to confirm by another channel: {card.fingerprint}")
    return Outcome(msgspec.to_builtins(card), card_bytes(card).decode().splitlines())


@command.command("add")
@_card_argument
@role_option
@reporting
def add(home: Home, card_file: BinaryIO, role: "Role") -> Outcome:
    """At the origin: make another site a peer, from its card."""
    from icat_plugin.enrolment import add_peer
    from icat_plugin.peers.identity.roster import load_roster
    from icat_plugin.peers.identity.settings import peer_settings
    from icat_plugin.peers.witnessing.policy import choose_policy

    card = read_card(card_file)
    _confirm_new_key(load_roster(home).peer(card.name), card)
    settings = peer_settings(home)
    peers = add_peer(home, card, role).peers
    lines = [f"{card.name} is now a {role} of this site. Its fingerprint is {card.fingerprint}."]
    if (settings.liars or 0) < len(peers):
        lines.append(choose_policy(settings, len(peers)).in_words())
    lines.append("Once it has accepted this site's card, `icat seal` brings it up to date.")
    return Outcome(_enrolled(card, role), lines)


@command.command("accept")
@_card_argument
@role_option
@reporting
def accept(home: Home, card_file: BinaryIO, role: "Role") -> Outcome:
    """At the peer: agree to serve an origin, from its card.

    Run it again with the origin's new card if the origin replaces its key.
    """
    from icat_plugin.enrolment import accept_origin
    from icat_plugin.peers.identity.roster import load_roster

    card = read_card(card_file)
    _confirm_new_key(load_roster(home).origin(card.name), card)
    accept_origin(home, card, role)
    line = f"This site is now a {role} for {card.name}, whose fingerprint is {card.fingerprint}."
    return Outcome(_enrolled(card, role), [line])


@command.command("list")
@reporting
def list_sites(home: Home) -> Outcome:
    """Show this site's peers, and the origins that it serves.

    It contacts none of them.
    """
    from icat_plugin.peers.serving.origins import served_origins
    from icat_plugin.peers.witnessing.known import peer_states

    peers, origins = peer_states(home), served_origins(home)
    lines = []
    if peers:
        lines += ["This site relies on:", *(line for p in peers for line in _describe_peer(p))]
    if origins:
        lines += ["This site serves:", *(line for o in origins for line in _describe_origin(o))]
    data = {"peers": [asdict(peer) for peer in peers], "origins": [asdict(o) for o in origins]}
    return Outcome(data, lines or ["No site is enrolled. See `icat peer --help`."])


@command.command("remove")
@click.argument("name")
@click.option(
    "--origin",
    is_flag=True,
    help="If NAME is both a peer and an origin, stop serving it and keep it as a peer.",
)
@reporting
def remove(home: Home, name: str, origin: bool) -> Outcome:
    """Stop relying on a peer, or stop serving an origin.

    What this site holds for an origin stays on disk.
    """
    from icat_plugin.peers.identity.roster import change_roster, load_roster
    from icat_plugin.peers.serving.verifier import Verifier

    if origin or not load_roster(home).peer(name):
        change_roster(home, lambda roster: roster.without_origin(name))
        line = f"No longer serving {name}. What was held stays in {Verifier(home, name).folder}."
    else:
        change_roster(home, lambda roster: roster.without_peer(name))
        line = f"No longer relying on {name}. `icat doctor` shows whether enough peers remain."
    return Outcome({"name": name}, [line])


@command.command("new-key")
@yes_option
@reporting
def new_key(home: Home, yes: bool) -> Outcome:
    """Replace this site's key, after it was lost or stolen."""
    from icat_plugin.peers.identity.keys import Signer
    from icat_plugin.peers.identity.site import replace_key

    warning = "Each other site will refuse this one until it has the new card."
    confirm([warning], "Replace the key?", yes)
    replace_key(home)
    fingerprint = Signer.load(home).card.fingerprint
    lines = [
        f"The new key's fingerprint is {fingerprint}.",
        "Send the output of `icat peer card` to each peer, for `icat peer accept`, and to each "
        "origin, for `icat peer add`. Then `icat seal` records the change.",
    ]
    return Outcome({"fingerprint": fingerprint}, lines)


@command.command("acknowledge")
@yes_option
@reporting
def acknowledge(home: Home, yes: bool) -> Outcome:
    """At the origin: keep this catalog despite a fork or a loss.

    Use it once you know the cause of the fork or loss that `icat verify` reports. A fork is a
    second history of the catalog. A loss is snapshots that cannot be restored.
    """
    from icat_plugin import enrolment

    found = enrolment.find_irregularities(home)
    lines = ["There is nothing to acknowledge."]
    if found.lines:
        confirm(found.lines, "Do you know the cause, and is this catalog the right one?", yes)
        enrolment.acknowledge(home, found)
        lines = ["Acknowledged. Next: `icat seal`, which says if a peer has anything left to do."]
    data = {"forks": found.dead_branches, "losses": found.losses, "acknowledged": found.lines}
    return Outcome(data, lines)


@command.command("leave-fork")
@click.argument("name")
@yes_option
@reporting
def leave_fork(home: Home, name: str, yes: bool) -> Outcome:
    """At the peer: set aside the history held for an origin.

    The origin can then send a different history. Do this only if its administrator asks you to.
    """
    from icat_plugin.peers.serving import origins

    warning = (
        f"This site will no longer confirm what {name} has sealed so far. A forger would ask for "
        "just this, so check with that site's administrator by another channel."
    )
    confirm([warning], "Set that history aside?", yes)
    kept_at = origins.leave_fork(home, name)
    line = f"It is kept in {kept_at}. The next seal at {name} brings this site up to date."
    return Outcome({"name": name, "kept_at": str(kept_at)}, [line])


@command.command("scrub")
@reporting
def scrub(home: Home) -> Outcome:
    """At the peer: check all that is held for other sites.

    It mends what is damaged, or asks for it again at the origin's next seal.
    """
    from icat_plugin.peers.serving import origins

    rotted = origins.scrub(home)
    lines = [f"{name}: {' '.join(faults) or 'sound'}" for name, faults in rotted.items()]
    exit_code = EXIT_DAMAGE if any(rotted.values()) else EXIT_OK
    return Outcome({"rotted": rotted}, lines or ["Nothing is held for other sites."], exit_code)


def _confirm_new_key(before: "Peer | None", card: "Card") -> None:
    if before and before.card.public_key != card.public_key:
        warning = (
            f"This replaces the key of {card.name}, {before.card.fingerprint}, with "
            f"{card.fingerprint}. Confirm that with its administrator by another channel."
        )
        confirm([warning], "Replace the key?", yes=not sys.stdin.isatty())


def _enrolled(card: "Card", role: "Role") -> dict[str, Any]:
    return {"name": card.name, "url": card.url, "role": role, "fingerprint": card.fingerprint}


def _describe_peer(peer: "PeerState") -> Iterator[str]:
    facts = [f"witnessed {_snapshot(peer.witnessed)}"]
    if peer.role == "preserver":
        facts.append(f"preserved {_snapshot(peer.preserved)}")
    facts += [
        _heard(peer.heard_at),
        *(["its answers do not count yet"] if peer.is_joining else []),
    ]
    yield f"  {peer.name} ({peer.role}): {', '.join(facts)}"
    yield f"    {peer.url}  {peer.fingerprint}"
    if peer.problem:
        yield f"    Concern: it {peer.problem}."


def _describe_origin(held: "ServedOrigin") -> Iterator[str]:
    facts = [f"witnessed {_snapshot(held.snapshot)}"]
    if held.role == "preserver":
        facts.append(f"preserved {_snapshot(held.preserved)} ({held.lag:,} behind)")
    if held.voided_snapshots:
        facts.append(f"{held.voided_snapshots:,} declared lost and still held")
    facts += [f"{format_size(held.space)} of {format_size(held.quota)}", _heard(held.heard_at)]
    yield f"  {held.name} (as its {held.role}): {', '.join(facts)}"
    yield f"    {held.fingerprint}"
    yield from (f"    Concern: {problem.text}" for problem in held.problems)


def _snapshot(number: int | None) -> str:
    return "nothing" if number is None else f"snapshot {number}"


def _heard(at: float | None) -> str:
    if at is None:
        return "never heard from"
    return f"last heard from {format_duration(max(time.time() - at, 0))} ago"
