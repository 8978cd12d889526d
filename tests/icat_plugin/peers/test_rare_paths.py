"""The rare paths: a loss, a new key, and a fork."""

import shutil

import pytest
from msgspec.structs import replace

from icat_plugin.base.errors import InconclusiveError, TamperedError
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.roster import change_roster, load_roster
from icat_plugin.peers.identity.site import key_file, replace_key
from icat_plugin.peers.protocol.messages import ChangedEntry, Records
from icat_plugin.peers.protocol.notes import dated_notes
from icat_plugin.peers.serving.origins import leave_fork
from icat_plugin.treappad import Token
from icat_plugin.treappad.format.records import KeyNote, LossNote
from tests.icat_plugin.peers.acts import (
    ENTRIES,
    STRANGER,
    accept_new_card,
    acknowledge,
    claim,
    contents,
    flip,
    held_folder,
    lie_about_copy,
    lose_snapshot_three,
    move_to_new_machine,
    publish_unchecked,
    said,
    side_branch,
)
from tests.support.pads import append_forgery, sealed


def kinds_noted(network):
    with network.open() as origin:
        return [(notice.snapshot, notice.kind) for notice in dated_notes(origin.pad.history)]


def test_a_loss_is_recorded_only_when_it_is_accepted(network):
    lose_snapshot_three(network)
    assert network.plan().loss == (3, 3)
    with pytest.raises(TamperedError, match="--accept-loss"):
        network.recover()
    assert not network.origin.catalog.exists()
    recovery = network.recover(accept_loss=True)
    network.work()
    assert (recovery.loss, network.entries()) == ((3, 3), ENTRIES)
    assert (4, "loss") in kinds_noted(network)
    found = network.verify(deep=True)
    assert (found.result, found.witnessed, found.preserved) == ("ok", 4, 4)
    assert "declared lost" in said(found)
    assert [problem.kind for problem in network.held_by("clara").problems] == ["voided"]


def test_a_history_with_a_loss_is_preserved_and_recovered_like_any_other(network):
    lose_snapshot_three(network)
    network.recover(accept_loss=True)
    network.add("erik", "preserver")
    token = network.seal(b"d").token
    assert network.held_by("erik").preserved == token.number
    move_to_new_machine(network)
    with pytest.raises(TamperedError, match="--accept-loss"):
        network.recover()
    assert network.recover(accept_loss=True).token == token
    assert network.verify(deep=True).result == "ok"


def test_recovery_does_not_follow_a_thiefs_loss_record(network):
    branch = side_branch(network, notes=[LossNote(0)])
    publish_unchecked(network.origin, branch, network.environment, ["clara"])
    assert network.plan().loss == (1, 3)
    with pytest.raises(TamperedError, match="key was stolen"):
        network.recover()
    assert network.entries() == ENTRIES
    replace_key(network.origin, network.environment.random)
    accept_new_card(network)
    acknowledge(network)
    assert not network.seal().inconclusive
    assert network.verify().result == "ok"


def test_a_signed_snapshot_that_fails_replay_is_given_up(network):
    with network.open() as origin:
        append_forgery(origin.pad, [(b"a", b"forged", False)])
        publish_unchecked(network.origin, origin.pad, network.environment)
    network.work()
    assert network.plan().loss == (3, 3)
    network.recover(accept_loss=True)
    network.work()
    assert (network.entries(), network.verify().preserved) == (ENTRIES, 4)
    assert "replay" not in [problem.kind for problem in network.held_by("anna").problems]


@pytest.fixture
def after_loss(network):
    """Snapshot 3, which put `d`, was declared lost while the one preserver with it was away."""
    with network.without("anna"):
        network.seal(b"d")
    network.lose_catalog()
    with network.without("boris"):
        with pytest.raises(InconclusiveError, match="boris, which may have it"):
            network.recover()
        network.recover(accept_loss=True)
    return network


def test_a_preserver_keeps_voided_snapshots_and_says_so(after_loss):
    after_loss.seal(b"d")
    after_loss.seal((b"d", b"more", True))
    assert "boris still holds 1 snapshot declared lost" in said(after_loss.verify())
    assert after_loss.held_by("boris").voided_snapshots == 1


def test_an_entry_that_differs_from_a_voided_one_is_damage_until_accepted(after_loss):
    after_loss.seal((b"d", b"altered meanwhile"))
    with pytest.raises(TamperedError, match="'d' differs from what the lost snapshot 3 held"):
        after_loss.verify()
    acknowledge(after_loss)
    after_loss.seal((b"d", b"more", True))
    assert after_loss.verify().result == "ok"


def test_an_acceptance_made_for_another_history_covers_no_difference(after_loss):
    after_loss.seal((b"d", b"altered meanwhile"))
    elsewhere = str(Token(99, bytes(32)))
    change_roster(after_loss.origin, lambda was: replace(was, differences_accepted_at=elsewhere))
    with pytest.raises(TamperedError, match="'d' differs"):
        after_loss.verify()


def test_a_difference_counts_only_with_its_proof(after_loss):
    after_loss.seal(b"d")
    with after_loss.open() as origin:
        proof = origin.pad.tree(2).prove_members(b"a")
    claims = [
        ChangedEntry(b"d", 3, b"junk"),
        ChangedEntry(b"a", 3, proof),
        ChangedEntry(b"a", 99, proof),
    ]
    lie_about_copy(after_loss, "anna", differences=claims)
    assert after_loss.verify().result == "ok"


def test_a_new_machine_with_a_new_key_recovers_and_records_the_key(network):
    token = network.verify().token
    move_to_new_machine(network)
    assert network.recover().token == token
    assert network.verify().warnings == ()
    assert not network.seal().inconclusive
    assert kinds_noted(network)[-1] == (3, "key")


def test_a_new_machine_that_registered_first_is_told_to_recover(network):
    move_to_new_machine(network)
    sealing = network.seal(b"too soon")
    assert sealing.inconclusive
    assert "icat recover" in said(sealing)
    network.recover()
    assert network.entries() == ENTRIES


def test_a_liar_cannot_extend_the_history_under_a_key_of_its_own(network):
    token = network.verify().token
    branch = side_branch(network, b"planted", notes=[KeyNote(STRANGER.card.public_key)])
    records = [record.encode() for record in branch.history.records()]
    claim(network, "anna", branch.token)
    standing = network.lies["anna"]
    network.lies["anna"] = lambda a, r: Records(records) if a == "records" else standing(a, r)
    move_to_new_machine(network)
    assert network.recover().token == token


def test_a_lost_key_is_replaced_once_the_peers_accept_the_new_card(network):
    flip(key_file(network.origin), -5)
    with pytest.raises(TamperedError, match="new-key"):
        network.verify()
    replace_key(network.origin, network.environment.random)
    assert network.verify().result == "inconclusive"
    accept_new_card(network)
    assert not network.seal().inconclusive
    assert network.verify().warnings == ()


def test_a_retired_keys_later_tokens_count_as_absent(network):
    stolen = Signer.load(network.origin)
    claim(network, "clara", Token(9, bytes(32)), stolen)
    with pytest.raises(TamperedError):
        network.verify()
    replace_key(network.origin, network.environment.random)
    accept_new_card(network)
    assert not network.seal().inconclusive
    for number in (3, 9):
        claim(network, "clara", Token(number, bytes(32)), stolen)
        assert "clara holds a token" in said(network.verify())
    claim(network, "clara", Token(2, bytes(32)), stolen)
    with pytest.raises(TamperedError):
        network.verify()


def test_an_old_backup_is_brought_forward_by_recovery(network):
    restore = network.back_up()
    with network.without("dmitri"):
        token = network.seal(b"d").token
    restore()
    with pytest.raises(TamperedError, match="icat recover"):
        network.verify()
    assert network.recover().token == token
    network.seal()
    assert network.verify().warnings == ()


@pytest.mark.parametrize("later_seals", [1, 3])
def test_a_fork_is_left_only_on_the_word_of_both_administrators(network, later_seals):
    branch = side_branch(network, b"d")
    sealed(branch, b"e")
    publish_unchecked(network.origin, branch, network.environment, ["anna"])
    with network.without("anna"):
        for number in range(later_seals):
            network.seal(b"key %d" % number)
    with pytest.raises(TamperedError, match="icat peer acknowledge"):
        network.verify()
    assert "icat peer acknowledge" in said(network.recover())

    acknowledge(network)
    assert "icat peer leave-fork origin" in said(network.seal())
    assert kinds_noted(network)[-1][1] == "fork"
    assert network.verify().result == "ok"
    held = network.held_by("anna")
    assert (held.snapshot, held.problems[0].kind) == (4, "fork")

    dead = contents(held_folder(network, "anna"))
    assert contents(leave_fork(network.peers["anna"], "origin")) == dead
    network.seal()
    assert network.verify().warnings == ()
    assert network.held_by("anna").lag == 0


def test_acknowledging_a_rollback_does_not_make_it_pass(network):
    restore = network.back_up()
    network.seal(b"d")
    restore()
    acknowledge(network)
    assert network.verify().result == "inconclusive"
    assert network.seal(b"e").inconclusive


def test_a_mistaken_acknowledgement_can_be_taken_back(network):
    restore = network.back_up()
    token = network.seal(b"d").token
    restore()
    acknowledge(network)
    assert "was a mistake, run `icat recover` here" in said(network.verify())
    with pytest.raises(InconclusiveError, match=f"delete {token} from `dead_branches` in .*json"):
        network.recover()
    change_roster(network.origin, lambda roster: replace(roster, dead_branches=()))
    assert network.recover().token == token


def test_peers_that_are_split_between_two_branches_are_told_how_to_go_on(network):
    branch = side_branch(network, b"d")
    publish_unchecked(network.origin, branch, network.environment, ["boris", "clara"])
    with network.open() as origin:
        token = sealed(origin.pad, b"e")
        publish_unchecked(network.origin, origin.pad, network.environment, ["anna", "dmitri"])
    network.lose_catalog()
    advice = f"anna holds {token}. boris holds {branch.token}. .* `icat peer leave-fork origin`"
    with pytest.raises(InconclusiveError, match=advice):
        network.recover()
    for name in ("boris", "clara"):
        leave_fork(network.peers[name], "origin")
    assert network.recover().token == token


def test_a_recovery_that_has_replaced_the_catalog_does_not_fail_with_its_seal(network):
    rival = side_branch(network, b"e")
    lose_snapshot_three(network)
    publish_unchecked(network.origin, rival, network.environment, ["boris"])
    recovery = network.recover(accept_loss=True)
    assert (recovery.is_changed, recovery.loss, network.entries()) == (True, (3, 3), ENTRIES)
    assert "not yet witnessed" in said(recovery)
    assert "icat peer acknowledge" in said(recovery)


def test_a_resumed_recovery_does_not_go_on_from_a_snapshot_that_was_voided_meanwhile(network):
    branch = side_branch(network, b"d")
    lose_snapshot_three(network)
    with pytest.raises(TamperedError, match="--accept-loss"):
        network.recover()
    sealed(branch, notes=[LossNote(1)])
    publish_unchecked(network.origin, branch, network.environment, ["clara", "dmitri"])
    network.recover(accept_loss=True)
    assert network.entries() == {b"a": b"A", b"b": b"B"}
    assert network.verify(deep=True).result == "ok"


def test_a_peer_that_is_added_after_a_recovery_has_to_catch_up(network):
    move_to_new_machine(network)
    network.recover()
    shutil.rmtree(network.origin.path / "peers")
    network.add("erik", "verifier")
    assert load_roster(network.origin).peer("erik").is_joining
