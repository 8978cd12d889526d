"""Seal and verify against absentees, liars and intruders."""

from itertools import combinations

import pytest
from msgspec.structs import replace

from icat_plugin import enrolment
from icat_plugin.base.errors import TamperedError, UsageError
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.roster import change_roster, load_roster, roster_file
from icat_plugin.peers.protocol import messages, transfer
from icat_plugin.peers.protocol.messages import FailedReplay
from icat_plugin.peers.protocol.notes import dated_notes
from icat_plugin.peers.protocol.statements import check_receipt, sign_receipt, sign_token
from icat_plugin.peers.witnessing import known
from icat_plugin.treappad import Token
from icat_plugin.treappad.format.records import KeyNote, LossNote
from tests.icat_plugin.peers.acts import (
    STRANGER,
    claim,
    contents,
    flip,
    forge_catalog,
    lie_about_copy,
    lie_in_standing,
    publish_unchecked,
    said,
)
from tests.support.network import Network
from tests.support.pads import TIME, append_forgery, sealed
from tests.support.sites import ROLES, card_of


def test_a_healthy_catalog_is_witnessed_and_preserved(network):
    found = network.verify()
    assert (found.result, found.witnessed, found.preserved, found.warnings) == ("ok", 2, 2, ())
    assert known.last_agreed(network.origin) == (2, 2)
    assert [(s.name, s.witnessed, s.preserved) for s in known.peer_states(network.origin)] == [
        ("anna", 2, 2),
        ("boris", 2, 2),
        ("clara", 2, None),
        ("dmitri", 2, None),
    ]


@pytest.mark.parametrize("entries", [0, 3000])
def test_verify_asks_each_peer_once_and_changes_no_catalog(network, entries):
    network.seal(*(b"key %d" % number for number in range(entries)))
    folders = [network.origin.catalog, *(home.path for home in network.peers.values())]
    before, network.calls = list(map(contents, folders)), []
    assert network.verify().result == "ok"
    assert [(call.card.name, call.action) for call in network.calls] == [(n, "ask") for n in ROLES]
    assert list(map(contents, folders)) == before


@pytest.mark.parametrize("snapshots", [1, 2, 3])
def test_a_forged_catalog_fails_verify_and_is_never_signed(network, snapshots):
    forge_catalog(network, snapshots)
    with pytest.raises(TamperedError, match="forged"):
        network.verify()
    with pytest.raises(TamperedError, match="forged"):
        network.seal(b"more")
    assert {call.action for call in network.calls[-8:]} == {"ask"}


def test_one_honest_verifier_shows_a_rollback_and_the_evidence_outlasts_it(network):
    restore = network.back_up()
    network.seal(b"d")
    restore()
    with network.without("anna", "boris", "clara"), pytest.raises(TamperedError, match="dmitri"):
        network.verify()
    with network.without(*ROLES), pytest.raises(TamperedError, match="An earlier reply"):
        network.verify()


def test_planted_evidence_raises_no_alarm(network):
    genuine = sign_token(Signer.load(network.origin), Token(2, bytes(32)))
    known.keep_evidence(network.origin, replace(genuine, snapshot=3))
    known.keep_evidence(network.origin, sign_token(STRANGER, Token(4, bytes(32))))
    assert network.verify().result == "ok"


def test_a_forger_cannot_write_the_sites_key_out_of_the_history(network):
    forge_catalog(network, 1)
    with network.open() as origin:
        sealed(origin.pad, notes=[KeyNote(STRANGER.card.public_key)])
    with pytest.raises(TamperedError, match="forged"):
        network.verify()


def test_a_liar_and_a_laggard_cannot_pass_a_rollback(network):
    restore, roll_back_liar = network.back_up(), network.back_up(network.peers["anna"].path)
    with network.without("dmitri"):
        assert not network.seal(b"d").inconclusive
    restore()
    roll_back_liar()
    with network.without("boris", "clara"):
        assert network.verify().result == "inconclusive"


def test_seven_verifiers_under_the_papers_rule_still_see_a_rollback(tmp_path, monkeypatch):
    monkeypatch.setenv("ICAT_PEERS_POLICY", "paper")
    network = Network(tmp_path, dict.fromkeys("abcdefg", "verifier"))
    network.seal(b"a")
    restore = network.back_up()
    with network.without(*"efg"):
        assert not network.seal(b"b").inconclusive
    restore()
    with network.without(*"abc"), pytest.raises(TamperedError):
        network.verify()


@pytest.mark.parametrize("name", ROLES)
def test_one_absentee_is_named_and_later_caught_up(network, name):
    with network.without(name):
        sealing, found = network.seal(b"d"), network.verify()
    assert (sealing.inconclusive, found.result, found.witnessed) == (False, "ok", 3)
    assert f"{name} is away" in said(sealing)
    assert f"{name} is away" in said(found)
    assert not network.seal().is_new
    assert (network.held_by(name).snapshot, network.held_by(name).lag) == (3, 0)


@pytest.mark.parametrize("names", list(combinations(ROLES, 2)))
def test_with_two_absentees_nothing_is_signed_until_they_return(network, names):
    with network.without(*names):
        network.calls = []
        assert network.seal(b"d").inconclusive
        assert network.verify().result == "inconclusive"
        assert {call.action for call in network.calls} == {"ask"}
    assert "Too few verifiers have witnessed snapshot 3" in said(network.verify())
    assert not network.seal().inconclusive
    assert network.verify().witnessed == 3


@pytest.mark.parametrize("number", [1, 2, 3, 10**9])
def test_a_liar_without_the_key_raises_no_alarm_and_is_named(network, number):
    claim(network, "clara", Token(number, bytes(32)))
    sealing, found = network.seal(b"d"), network.verify()
    assert (sealing.inconclusive, found.result) == (False, "ok")
    assert "clara holds a token" in said(found)
    with network.without("anna"):
        assert network.verify().result == "inconclusive"


@pytest.mark.parametrize("part", ["token", "receipt"])
@pytest.mark.parametrize("change", [{"signature": bytes(64)}, {"origin": "other"}, {"snapshot": 9}])
def test_a_reply_with_an_altered_statement_counts_as_absent(network, part, change):
    network.lies["clara"] = lambda _, r: replace(r, **{part: replace(getattr(r, part), **change)})
    assert "clara sent a reply that cannot be believed" in said(network.verify())


def test_a_liar_cannot_put_the_sites_key_on_its_own_token(network):
    token = Token(9, bytes(32))
    forged = replace(sign_token(STRANGER, token), public_key=card_of(network.origin).public_key)
    receipt = sign_receipt(Signer.load(network.peers["clara"]), "witnessed", "origin", token, TIME)
    lie_in_standing(network, "clara", token=forged, receipt=receipt)
    assert network.verify().result == "ok"


def test_a_liar_that_never_takes_records_does_not_hold_up_a_seal(network):
    lie_in_standing(network, "clara", records=0)
    network.calls = []
    assert not network.seal(b"d").inconclusive
    assert [call.action for call in network.calls if call.card.name == "clara"] == [
        "ask",
        "witness",
    ]


def test_an_unwitnessed_snapshot_that_drops_an_entry_is_not_signed(network):
    with network.open() as origin:
        append_forgery(origin.pad, [(b"a", b"forged", False)])
    with pytest.raises(TamperedError):
        network.seal()
    assert network.held_by("clara").snapshot == 2


@pytest.mark.parametrize(
    "entries", [[(b"a", b"forged"), (b"b", b"B"), (b"c", b"C")], [(b"z", b"")]]
)
def test_a_signed_snapshot_that_changes_or_drops_an_entry_is_refused(network, entries):
    with network.open() as origin:
        token = append_forgery(origin.pad, [(*entry, False) for entry in entries])
        publish_unchecked(network.origin, origin.pad, network.environment)
    network.work()
    for name in ("anna", "boris"):
        held = network.held_by(name)
        assert (held.snapshot, held.preserved, held.lag) == (3, 2, 1)
        assert [problem.kind for problem in held.problems] == ["replay"]
    # Even with a lying preserver to vouch for it.
    confirmation = sign_receipt(Signer.load(network.peers["anna"]), "preserved", "origin", token, 0)
    lie_about_copy(network, "anna", confirmation=confirmation, failed=None)
    with network.without("boris"), pytest.raises(TamperedError):
        network.verify()


def test_a_preserver_cannot_raise_an_alarm_by_saying_that_a_replay_failed(network):
    lie_about_copy(network, "anna", failed=FailedReplay(1, "It is all wrong."))
    found = network.verify()
    assert found.result == "ok"
    assert "anna refused snapshot 1" in said(found)


def test_an_absent_preserver_does_not_cause_a_replay_of_everything(network):
    network.verify()
    network.seal(b"d")
    replayed = []
    with network.without("anna"):
        network.verify(progress=lambda done, total: replayed.append(total))
    assert replayed == [1]


def test_with_too_few_preservers_only_a_deep_verify_replays_what_was_witnessed(tmp_path):
    network = Network(tmp_path, dict.fromkeys(ROLES, "verifier"))
    network.seal(b"a")
    with network.open() as origin:
        append_forgery(origin.pad, [(b"z", b"", False)])
        publish_unchecked(network.origin, origin.pad, network.environment)
    assert "verify --deep" in said(network.verify())
    with pytest.raises(TamperedError):
        network.verify(deep=True)


def test_an_intruder_cannot_roll_back_by_appending_a_loss_record(network):
    with network.open() as origin:
        sealed(origin.pad, notes=[LossNote(0)])
    for act in (network.verify, network.seal):
        with pytest.raises(TamperedError, match="no administrator here has agreed"):
            act()
    assert network.recover().token.number == 2


def test_a_seal_between_the_replies_and_the_judgement_is_no_alarm(network, monkeypatch):
    exchange = network.exchange

    def seal_first(calls, timeout):
        monkeypatch.undo()
        network.seal(b"d")
        return exchange(calls, timeout)

    monkeypatch.setattr(network, "exchange", seal_first)
    assert network.verify().witnessed == 3


def test_a_new_peer_of_an_old_catalog_is_brought_up_to_date_in_steps(network, monkeypatch):
    for number in range(6):
        network.seal(b"key %d" % number)
    monkeypatch.setattr(transfer, "MAX_BATCH_ITEMS", 3)
    monkeypatch.setattr(transfer, "MAX_PIECES", 2)
    network.add("erik", "preserver")
    assert len(load_roster(network.origin).voters) == 4
    sealing = network.seal()
    assert (sealing.token.number, sealing.warnings) == (9, ())
    assert network.held_by("erik").preserved == 9
    assert len(load_roster(network.origin).voters) == 5
    with network.open() as origin:
        assert "erik (preserver)" in dated_notes(origin.pad.history)[-1].text


def test_empty_new_peers_cannot_outvote_those_that_remember(tmp_path):
    network = Network(tmp_path, {"anna": "preserver"})
    network.seal(b"a")
    for name in "bcde":
        network.add(name, "verifier")
    forge_catalog(network)
    with network.without("anna"):
        assert network.verify().result == "inconclusive"
        assert network.seal().inconclusive
    assert network.held_by("b").snapshot is None


def test_new_peers_get_no_vote_before_a_quorum_of_the_new_set_has_caught_up(network):
    for name in "efg":
        network.add(name, "verifier")
    with network.without(*"efg"):
        assert not network.seal().inconclusive
    assert len(load_roster(network.origin).voters) == 4


def test_losing_the_list_of_peers_is_not_quiet(network):
    roster_file(network.origin).unlink()
    found = network.verify()
    assert found.result == "unwitnessed"
    assert "has had peers" in said(found)
    assert network.seal().is_new


def test_a_removed_peer_is_not_asked(network):
    change_roster(network.origin, lambda roster: roster.without_peer("dmitri"))
    network.calls = []
    assert network.seal().is_new
    assert "dmitri" not in {call.card.name for call in network.calls}


def test_only_a_seal_shows_that_the_origin_is_alive(network):
    network.now += 4 * 86400
    network.verify()
    assert [problem.kind for problem in network.held_by("clara").problems] == ["silent"]
    assert not network.seal().is_new
    assert network.held_by("clara").problems == []


def test_receipts_keep_the_time_at_which_each_token_was_first_held(network):
    network.now += 1000
    network.seal()
    token = network.seal(b"d").token
    receipts = known.receipts_for(network.origin, 2)
    assert [(r.signer, r.snapshot, r.time) for r in receipts] == [(n, 2, TIME) for n in ROLES]
    assert {r.time for r in known.receipts_at(network.origin, token)} == {TIME + 1000}
    assert known.receipts_for(network.origin, 4) == []
    check_receipt(receipts[0], card_of(network.peers["anna"]))
    for wrong, name in [(receipts[0], "boris"), (replace(receipts[0], time=1), "anna")]:
        with pytest.raises(TamperedError):
            check_receipt(wrong, card_of(network.peers[name]))


def test_verifiers_are_sent_no_keys_and_no_salt(network):
    network.calls = []
    network.seal(b"a secret file name")
    sent = [call for call in network.calls if ROLES[call.card.name] == "verifier"]
    assert {call.action for call in sent} == {messages.Ask.action, messages.Witness.action}
    with network.open() as origin:
        assert not any(origin.pad.salt in call.message.body for call in sent)


def test_deleting_what_was_heard_does_not_give_new_peers_a_vote(tmp_path):
    network = Network(tmp_path, {"anna": "preserver"})
    network.seal(b"a")
    forge_catalog(network)
    (network.origin.path / "peers" / "known.json").unlink()
    for name in "bc":
        network.add(name, "verifier")
    with network.without("anna"):
        assert network.verify().result == "inconclusive"


@pytest.mark.parametrize("act", ["verify", "seal"])
def test_rot_in_the_newest_bytes_is_noticed_though_every_peer_agrees(network, act):
    network.verify()
    flip(network.origin.catalog / "tree-0001")
    with network.open() as origin, pytest.raises(TamperedError, match="checksum"):
        getattr(origin, act)()


def test_a_change_of_peers_is_not_recorded_without_a_quorum(network):
    network.add("erik", "verifier")
    with network.without("anna", "boris"):
        assert not network.seal().is_new


@pytest.mark.parametrize("enrol", [enrolment.add_peer, enrolment.accept_origin])
def test_a_site_cannot_vouch_for_itself(network, enrol):
    with pytest.raises(UsageError, match="own name or key"):
        enrol(network.origin, card_of(network.origin), "verifier")
