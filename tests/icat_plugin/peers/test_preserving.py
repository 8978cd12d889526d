"""Transfers, and rot in what a peer holds."""

import random
import shutil
import zlib

import pytest

from icat_plugin.base.errors import TamperedError
from icat_plugin.peers.protocol import transfer
from icat_plugin.peers.protocol.messages import (
    MAX_BODY_BYTES,
    PIECE_BYTES,
    Position,
    Preserve,
    decode_body,
)
from icat_plugin.peers.serving.origins import leave_fork, replay_changes, scrub
from tests.icat_plugin.peers.acts import (
    ENTRIES,
    contents,
    flip,
    held_folder,
    lie_about_copy,
    publish_unchecked,
    said,
    side_branch,
)
from tests.support.pads import sealed


def bulky(count):
    values = random.Random(0)
    return [(b"%d" % number, values.randbytes(60_000)) for number in range(count)]


def offsets_sent(network, name):
    calls = [c for c in network.calls if (c.card.name, c.action) == (name, "preserve")]
    pieces = (p for c in calls for p in decode_body(c.message.body, Preserve).changes.pieces)
    return [piece.offset // PIECE_BYTES for piece in pieces]


def test_nothing_is_confirmed_until_the_worker_has_replayed_it(network):
    network.seal(b"d", work=False)
    assert (network.verify().preserved, network.held_by("anna").lag) == (2, 1)
    network.work()
    assert (network.verify().preserved, network.held_by("anna").lag) == (3, 0)


def test_a_large_snapshot_goes_in_bounded_messages_and_resumes(network, monkeypatch):
    monkeypatch.setenv("ICAT_PEERS_TRANSFER_TIME", "0")
    network.calls = []
    assert "anna still lacks snapshot 3" in said(network.seal(*bulky(80)))
    monkeypatch.delenv("ICAT_PEERS_TRANSFER_TIME")
    assert network.seal().warnings == ()
    assert offsets_sent(network, "anna") == list(range(19))
    assert max(len(call.message.body) for call in network.calls) < MAX_BODY_BYTES / 2
    assert network.verify().preserved == 3


def test_a_preserver_that_never_advances_is_not_sent_the_same_again_and_again(network):
    lie_about_copy(network, "anna", wanted=Position(1))
    network.calls = []
    assert "anna still lacks snapshot 1" in said(network.seal(b"d"))
    assert offsets_sent(network, "anna") == [0, 0, 0]


def test_rot_in_any_file_is_mended_by_a_scrub_and_a_seal(network):
    folder = held_folder(network, "anna")
    restore, restore_origin = network.back_up(folder), network.back_up()
    paths = [p for p in folder.rglob("*") if p.is_file() and p.stat().st_size]
    assert len(paths) > 9
    for path in paths:
        if path.name == "ledger.json":
            continue
        flip(path)
        rotted = scrub(network.peers["anna"], network.environment)["origin"]
        assert rotted or path.name == "copy.json", path
        network.seal()
        assert network.verify().warnings == (), path
        assert scrub(network.peers["anna"], network.environment) == {"origin": []}
        network.lose_catalog()
        with network.without("boris"):
            network.recover()
        assert network.entries() == ENTRIES
        restore()
        restore_origin()


def test_what_has_rotted_in_both_forms_is_sent_again(network):
    folder = held_folder(network, "anna")
    flip(folder / "copy" / "head")
    flip(folder / "changes" / f"{2:012}", 4)
    scrub(network.peers["anna"], network.environment)
    assert network.held_by("anna").preserved == 1
    network.seal()
    held = network.held_by("anna")
    assert (held.preserved, held.problems) == (2, [])


def test_a_preserver_does_not_blame_the_origin_for_its_own_rot(network):
    flip(held_folder(network, "anna") / "copy" / "roots", 0)
    for path in (held_folder(network, "anna") / "copy").glob("*0*"):
        path.write_bytes(bytes(path.stat().st_size))
    network.seal(b"d")
    held = network.held_by("anna")
    assert (held.preserved, held.problems) == (3, [])


def test_a_copy_whose_state_has_rotted_too_is_replayed_anew(network):
    flip(held_folder(network, "anna") / "copy.json")
    flip(held_folder(network, "anna") / "copy" / "roots", 70)
    network.work()
    assert network.held_by("anna").preserved == 2
    assert scrub(network.peers["anna"], network.environment) == {"origin": []}


@pytest.mark.parametrize("damage", [flip, lambda path: path.unlink()])
def test_a_verifier_that_has_lost_its_token_does_not_claim_to_hold_nothing(network, damage):
    damage(held_folder(network, "clara") / "ledger.json")
    assert "clara has lost its record" in said(network.seal(b"d"))
    assert [problem.kind for problem in network.held_by("clara").problems] == ["damage"]
    with network.without("anna"):
        assert network.verify().result == "inconclusive"
    leave_fork(network.peers["clara"], "origin")
    assert network.seal().warnings == ()


def test_a_verifier_with_rotted_records_still_refuses_another_history(network):
    restore = network.back_up()
    network.seal(b"d")
    flip(held_folder(network, "clara") / "history" / "records")
    restore()
    with network.open() as origin:
        sealed(origin.pad, b"e")
        sealed(origin.pad, b"f")
        publish_unchecked(network.origin, origin.pad, network.environment, ["clara"])
    held = network.held_by("clara")
    assert (held.snapshot, held.problems[0].kind) == (3, "fork")


def test_a_preserver_keeps_its_copy_while_rotted_records_are_sent_again(network):
    folder = held_folder(network, "anna")
    before = contents(folder / "copy")
    flip(folder / "history" / "records")
    assert replay_changes(network.peers["anna"], "origin", network.environment).reached == 2
    assert contents(folder / "copy") == before


def test_a_sound_copy_of_another_history_is_replayed_anew(network):
    branch = side_branch(network, b"planted")
    network.seal(b"d")
    shutil.copytree(branch.folder, held_folder(network, "anna") / "copy", dirs_exist_ok=True)
    network.seal(b"e")
    held = network.held_by("anna")
    assert (held.preserved, held.problems) == (4, [])


def test_inflating_takes_bounded_memory():
    blocks = transfer.inflate([zlib.compress(bytes(20 << 20))])
    sizes = list(map(len, blocks))
    assert (sum(sizes), max(sizes)) == (20 << 20, 1 << 18)


@pytest.mark.parametrize(
    "chunks",
    [
        [zlib.compress(b"data")[:-1]],
        [zlib.compress(b"data") + b"more"],
        [zlib.compress(b"data"), b"more"],
        [b"\x78\x01", *[b"\0\0\0\xff\xff" * 60_000] * 3, zlib.compress(b"")[2:]],
    ],
    ids=["cut short", "runs on", "runs on later", "padded"],
)
def test_a_stream_that_is_not_just_one_change_set_is_refused(chunks):
    with pytest.raises(TamperedError):
        list(transfer.inflate(chunks))
