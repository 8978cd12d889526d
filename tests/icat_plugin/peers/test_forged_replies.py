"""Messages that are wrong in just one respect, so that only one check stands in their way."""

import pytest

from icat_plugin.base.errors import InconclusiveError, TamperedError
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.protocol.messages import (
    FetchRecords,
    Message,
    Records,
    decode_body,
    enclose,
    encode_body,
    parse_envelope,
)
from icat_plugin.peers.protocol.statements import (
    check_receipt,
    check_token,
    sign_receipt,
    sign_token,
)
from icat_plugin.treappad import Token
from icat_plugin.treappad.format.records import KeyNote
from tests.icat_plugin.peers.acts import (
    STRANGER,
    claim,
    lie_about_copy,
    lie_in_standing,
    move_to_new_machine,
    publish_unchecked,
    said,
    side_branch,
)
from tests.support.network import Network
from tests.support.pads import TIME, sealed

UNKNOWN = Token(9, bytes(32))


def receipt(network, name, kind, token, origin="origin"):
    return sign_receipt(Signer.load(network.peers[name]), kind, origin, token, TIME)


def serve_records(network, name, branch):
    """Add to a peer's other lies that it sends the records of `branch`."""
    records = [record.encode() for record in branch.history.records()]
    otherwise = network.lies[name]

    def lie(action, reply):
        if action != "records":
            return otherwise(action, reply)
        return Records(records[decode_body(network.calls[-1].message.body, FetchRecords).first :])

    network.lies[name] = lie


def test_an_older_body_under_a_fresh_envelope_does_not_pass_a_rollback(network, monkeypatch):
    exchange, old = network.exchange, []
    monkeypatch.setattr(network, "exchange", lambda c, t: old.extend(exchange(c, t)) or old)
    network.verify()
    monkeypatch.undo()
    restore = network.back_up()
    network.seal(b"d")
    restore()

    def swap_bodies(calls, timeout):
        pairs = list(zip(exchange(calls, timeout), old, strict=True))
        assert all(len(fresh.body) == len(stale.body) for fresh, stale in pairs)
        return [Message(fresh.head, stale.body) for fresh, stale in pairs]

    monkeypatch.setattr(network, "exchange", swap_bodies)
    assert network.verify().result == "inconclusive"


def test_a_request_with_another_body_of_the_same_length_is_refused(network):
    signed, sent = (encode_body(FetchRecords(first)) for first in (0, 1))
    signer = Signer.load(network.origin)
    head = enclose(signer, "anna", "records", signed, nonce=bytes(16), time=network.now).head
    assert network.deliver("anna", "records", Message(head, sent)).refusal == "malformed"


def test_a_peers_own_request_is_no_reply(network, monkeypatch):
    exchange = network.exchange

    def as_request(reply):
        envelope = parse_envelope(reply.head)
        signer = Signer.load(network.peers[envelope.sender])
        return enclose(signer, "origin", "ask", reply.body, nonce=envelope.nonce, time=network.now)

    monkeypatch.setattr(network, "exchange", lambda c, t: list(map(as_request, exchange(c, t))))
    found = network.verify()
    assert found.result == "inconclusive"
    assert "Too few verifiers have witnessed" not in said(found)


def test_a_statement_under_another_name_is_refused_though_the_key_is_right():
    namesake = Signer("another", None, bytes(32))
    assert namesake.card.public_key == STRANGER.card.public_key
    with pytest.raises(TamperedError, match="is for another"):
        check_token(sign_token(namesake, UNKNOWN), "origin")
    with pytest.raises(TamperedError, match="is from another"):
        check_receipt(sign_receipt(namesake, "witnessed", "origin", UNKNOWN, TIME), STRANGER.card)


@pytest.mark.parametrize(
    ("kind", "token", "origin"),
    [("witnessed", UNKNOWN, "origin"), ("preserved", None, "origin"), ("witnessed", None, "other")],
)
def test_a_genuine_receipt_for_something_else_counts_as_absent(network, kind, token, origin):
    other = receipt(network, "clara", kind, token or network.verify().token, origin)
    lie_in_standing(network, "clara", receipt=other)
    assert "clara sent a reply that cannot be believed" in said(network.verify())


@pytest.mark.parametrize(("kind", "token"), [("witnessed", None), ("preserved", UNKNOWN)])
def test_a_genuine_receipt_for_something_else_is_no_confirmation(network, kind, token):
    other = receipt(network, "anna", kind, token or network.verify().token)
    lie_about_copy(network, "anna", confirmation=other)
    assert "anna sent a confirmation that cannot be believed" in said(network.verify())


def test_the_right_token_under_a_strangers_key_counts_as_absent(network):
    claim(network, "clara", network.verify().token)
    assert "retired or not this site's" in said(network.verify())


def test_a_fork_that_shows_only_in_the_answer_to_a_token_stops_the_seal(network):
    claim(network, "clara", UNKNOWN, Signer.load(network.origin))
    lie = network.lies["clara"]
    network.lies["clara"] = lambda action, reply: reply if action == "ask" else lie(action, reply)
    with pytest.raises(TamperedError, match="clara holds the token 9:"):
        network.seal(b"d")


def test_recovery_does_not_follow_records_that_lead_past_the_signed_token(network):
    token = network.verify().token
    claim(network, "clara", Token(3, bytes(32)), Signer.load(network.origin))
    serve_records(network, "clara", side_branch(network, b"planted"))
    network.lose_catalog()
    assert network.plan().target == token


def test_recovery_fetches_no_more_from_a_liar_than_an_honest_peer_holds(network):
    branch = side_branch(network, b"planted")
    claim(network, "anna", branch.token)
    serve_records(network, "anna", branch)
    network.lose_catalog()
    network.calls = []
    assert network.plan().target.number == 2
    asked = [call for call in network.calls if (call.card.name, call.action) == ("anna", "records")]
    assert [decode_body(call.message.body, FetchRecords).first for call in asked] == [0]


def test_recovery_fetches_nothing_without_a_quorum(network):
    network.calls = []
    with network.without("clara", "dmitri"), pytest.raises(InconclusiveError, match="Only 2 of 4"):
        network.recover()
    assert {call.action for call in network.calls} == {"ask"}


def test_two_liars_cannot_borrow_an_honest_peers_lead_to_vouch_for_their_key(tmp_path):
    network = Network(tmp_path, dict.fromkeys("abcdefg", "preserver"))
    network.seal(b"a")
    branch = side_branch(network, b"planted", notes=[KeyNote(STRANGER.card.public_key)])
    claim(network, "b", branch.token)
    claim(network, "a", sealed(branch, b"more"))
    serve_records(network, "a", branch)
    with network.open() as origin:
        sealed(origin.pad, b"b")
        token = sealed(origin.pad, b"c")
        publish_unchecked(network.origin, origin.pad, network.environment, ["c"])
    move_to_new_machine(network)
    assert network.plan().target == token
