"""What intruders, liars and administrators do to a network."""

import shutil

from msgspec.structs import replace

from icat_plugin import enrolment
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.roster import load_roster
from icat_plugin.peers.protocol.client import connect
from icat_plugin.peers.protocol.messages import PeerReply, Position
from icat_plugin.peers.protocol.statements import sign_receipt, sign_token
from icat_plugin.peers.serving.verifier import Verifier
from icat_plugin.peers.witnessing.sealing import send_changes, send_token
from icat_plugin.treappad import Pad
from icat_plugin.treappad.pad import first_record
from tests.support.pads import SALT, TIME, sealed
from tests.support.sites import card_of

STRANGER = Signer("origin", None, bytes(32))
ENTRIES = {b"a": b"A", b"b": b"B", b"c": b"C"}


def forge_catalog(network, snapshots=2):
    network.lose_catalog()
    first = first_record("origin", SALT, TIME)
    pad = Pad.create(network.files, network.origin.catalog, first, SALT)
    for number in range(snapshots):
        sealed(pad, (b"forged %d" % number, b""))
    pad.close()


def publish_unchecked(home, pad, environment, names=None):
    """Sign and send the pad's newest snapshot as a thief with the key would."""
    peers = tuple(peer for peer in load_roster(home).peers if not names or peer.name in names)
    with connect(home, environment) as client:
        replies = send_token(client, pad, pad.token, client.ask(peers))
        wanted = {
            p: Position(pad.token.number) for p, r in replies.items() if getattr(r, "copy", None)
        }
        send_changes(client, pad, pad.token, wanted)
    return replies


def claim(network, name, token, signer=STRANGER):
    """Have a peer say that it holds `token`, signed by `signer`."""
    receipt = sign_receipt(Signer.load(network.peers[name]), "witnessed", "origin", token, TIME)
    lie_in_standing(network, name, token=sign_token(signer, token), receipt=receipt)


def lie_in_standing(network, name, **fields):
    network.lies[name] = lambda _, r: replace(r, **fields) if isinstance(r, PeerReply) else r


def lie_about_copy(network, name, **fields):
    def lie(_, reply):
        is_standing = isinstance(reply, PeerReply)
        return replace(reply, copy=replace(reply.copy, **fields)) if is_standing else reply

    network.lies[name] = lie


def acknowledge(network):
    enrolment.acknowledge(
        network.origin, enrolment.find_irregularities(network.origin, network.environment)
    )


def accept_new_card(network):
    for peer in load_roster(network.origin).peers:
        enrolment.accept_origin(network.peers[peer.name], card_of(network.origin), peer.role)


def move_to_new_machine(network):
    peers = load_roster(network.origin).peers
    network.origin = network.new_home(f"machine-{network.environment.random(4).hex()}", "origin")
    for peer in peers:
        enrolment.add_peer(network.origin, peer.card, peer.role)
    accept_new_card(network)


def held_folder(network, name):
    return Verifier(network.peers[name], "origin").folder


def flip(path, place=-1):
    data = bytearray(path.read_bytes())
    data[place] ^= 1
    path.write_bytes(data)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")
    return {path.relative_to(folder): path.read_bytes() for path in files}


def said(outcome):
    return " ".join(getattr(outcome, "warnings", None) or getattr(outcome, "lines", ()))


def lose_snapshot_three(network):
    """It is witnessed, and reaches no preserver."""
    with network.open() as origin:
        sealed(origin.pad, b"d")
        publish_unchecked(network.origin, origin.pad, network.environment, ["clara", "dmitri"])
    network.lose_catalog()


def side_branch(network, *entries, notes=()):
    """A copy of the catalog with one more snapshot."""
    folder = shutil.copytree(network.origin.catalog, network.folder / "branch")
    pad = Pad(network.files, folder)
    sealed(pad, *entries, notes=notes)
    return pad
