"""What a peer refuses, and what an origin will not believe."""

import errno
import os
from contextlib import suppress
from functools import partial

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from icat_plugin.base.errors import IcatError
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.roster import load_roster
from icat_plugin.peers.identity.site import parse_card
from icat_plugin.peers.protocol import messages
from icat_plugin.peers.protocol.client import connect
from icat_plugin.peers.protocol.messages import (
    Changes,
    FetchChanges,
    Message,
    PeerReply,
    Position,
    Preserve,
    Witness,
    enclose,
    parse_envelope,
)
from icat_plugin.peers.protocol.statements import sign_token
from icat_plugin.treappad import Token
from tests.icat_plugin.peers.acts import STRANGER, contents, held_folder, said
from tests.support.pads import flips, sealed
from tests.support.sites import enrol

ASK = messages.encode_body(messages.Ask())


def request(network, *, signer=None, to="anna", action="ask", body=ASK, age=0):
    signer = signer or Signer.load(network.origin)
    return enclose(signer, to, action, body, nonce=os.urandom(16), time=network.now - age)


def refusal(network, message, action="ask", to="anna"):
    return network.deliver(to, action, message).refusal


def send(network, body, to="anna"):
    message = request(network, to=to, action=body.action, body=messages.encode_body(body))
    return refusal(network, message, body.action, to)


def with_envelope(message, **fields):
    envelope = replace(parse_envelope(message.head), **fields)
    return Message(msgspec.json.encode(envelope), message.body)


@pytest.mark.parametrize("signer", [STRANGER, Signer("nobody", None, bytes(32))])
def test_an_unknown_sender_gets_nothing_signed(network, signer):
    assert network.deliver("anna", "ask", request(network, signer=signer)) == (None, "stranger")


def test_a_request_for_another_peer_or_action_is_refused(network):
    assert refusal(network, request(network, to="boris")) == "stranger"
    assert refusal(network, request(network), action="records") == "stranger"
    assert refusal(network, request(network, action="reply"), action="reply") == "stranger"


def test_every_byte_of_a_request_is_signed(network):
    message = request(network)
    envelope = parse_envelope(message.head)
    for head in flips(message.head):
        if not refusal(network, Message(head, ASK)):
            # JSON has other spellings of the same envelope.
            assert parse_envelope(head) == envelope
        network.restart("anna")
    assert refusal(network, Message(request(network).head, ASK + b" ")) == "malformed"
    assert refusal(network, Message(request(network).head, b"\x90")) == "malformed"


def test_a_newer_protocol_is_refused_as_such(network):
    assert refusal(network, with_envelope(request(network), version=2)) == "version"


def test_a_replayed_request_is_refused_even_after_a_restart_or_a_long_wait(network):
    message = request(network)
    assert refusal(network, message) is None
    assert refusal(network, message) == "replay"
    network.now += 1
    network.restart("anna")
    assert refusal(network, message) == "clock"
    message = request(network)
    assert refusal(network, message) is None
    network.now += 301
    assert refusal(network, message) == "clock"


def test_a_replayed_reply_counts_as_absent(network, monkeypatch):
    exchange, recorded = network.exchange, []

    def record(calls, timeout):
        recorded[:] = recorded or exchange(calls, timeout)
        return recorded

    monkeypatch.setattr(network, "exchange", record)
    assert network.verify().result == "ok"
    found = network.verify()
    assert found.result == "inconclusive"
    assert "answers another request" in said(found)


@pytest.mark.parametrize(
    "meddle",
    [
        lambda calls, replies: [replies[0]] * 4,
        lambda calls, replies: [call.message for call in calls],
        lambda calls, replies: [Message(reply.head, replies[3].body) for reply in replies],
        lambda calls, replies: [with_envelope(reply, signature=bytes(64)) for reply in replies],
    ],
    ids=["one peer for all", "reflected", "another body", "unsigned"],
)
def test_a_man_in_the_middle_cannot_make_a_quorum(network, monkeypatch, meddle):
    exchange = network.exchange
    monkeypatch.setattr(network, "exchange", lambda calls, t: meddle(calls, exchange(calls, t)))
    assert network.verify().result == "inconclusive"


@pytest.mark.parametrize("skew", [-3 * 86400, 3 * 86400])
def test_a_wrong_clock_is_named_and_stops_nothing(network, skew):
    network.skews["anna"] = skew
    sealing = network.seal(b"d")
    assert sealing.warnings == ("The clock of anna is 3 days off from this one.",)
    assert network.held_by("anna").preserved == 3


def test_an_oversized_body_is_refused_on_its_envelope_alone(network):
    head = request(network, body=bytes(messages.MAX_BODY_BYTES + 1)).head
    assert refusal(network, Message(head, b"")) == "size"


def test_an_origin_has_a_rate_that_replays_cannot_spend(network, monkeypatch):
    monkeypatch.setenv("ICAT_PEERS_REQUESTS_PER_MINUTE", "3")
    network.restart("anna")
    first = request(network)
    assert [refusal(network, first) for _ in range(5)] == [None, *["replay"] * 4]
    assert [refusal(network, request(network)) for _ in range(3)] == [None, None, "rate"]
    network.now += 21
    assert [refusal(network, request(network)) for _ in range(2)] == [None, "rate"]


def test_a_full_quota_stops_preserving_and_not_witnessing(network, monkeypatch):
    monkeypatch.setenv("ICAT_PEERS_QUOTA", "20 kB")
    network.restart("anna")
    sealing = network.seal((b"large", os.urandom(60_000)))
    assert not sealing.inconclusive
    assert "anna was sent changes, but refused (This origin's quota there, 20 kB" in said(sealing)
    assert network.held_by("anna").space < 20_000


def test_records_count_against_the_quota_too(network, monkeypatch):
    monkeypatch.setenv("ICAT_PEERS_QUOTA", "100")
    network.restart("clara")
    assert "clara refused (This origin's quota" in said(network.seal(b"d"))
    assert network.held_by("clara").snapshot == 2


def test_a_small_upload_cannot_inflate_past_the_quota(network, monkeypatch):
    monkeypatch.setenv("ICAT_PEERS_QUOTA", "20 kB")
    network.seal((b"large", bytes(60_000)))
    held = network.held_by("anna")
    assert (held.preserved, held.space < 20_000) == (2, True)
    assert "quota" in held.problems[0].text
    monkeypatch.delenv("ICAT_PEERS_QUOTA")
    network.seal()
    assert network.held_by("anna").preserved == 3


def test_a_verifier_takes_and_gives_no_change_sets(network):
    assert send(network, Preserve(Changes(bytes(32), [])), to="clara") == "role"
    assert send(network, FetchChanges(Position(1)), to="clara") == "role"


def test_a_verifier_holds_only_a_signed_extension_and_never_goes_back(network):
    signer = Signer.load(network.origin)
    with network.open() as origin:
        old = origin.pad.history.token(1)
        token = sealed(origin.pad, b"d")
        records = [origin.pad.history.record(3).encode()]
    signed = sign_token(signer, token)
    for witness, outcome in [
        (Witness(sign_token(signer, old), 2, []), None),
        (Witness(signed, 4, []), None),
        (Witness(signed, 3, []), "malformed"),
        (Witness(signed, 3, [b"\x01junk"]), "malformed"),
        (Witness(sign_token(STRANGER, token), 3, records), "malformed"),
        (Witness(replace(signed, signature=bytes(64)), 3, records), "malformed"),
        (Witness(sign_token(signer, Token(3, bytes(32))), 3, records), "fork"),
        (Witness(sign_token(signer, Token(1, bytes(32))), 2, []), "fork"),
    ]:
        assert send(network, witness) == outcome
        assert network.held_by("anna").snapshot == 2
    assert send(network, Witness(signed, 3, records)) is None
    assert network.held_by("anna").snapshot == 3


def test_a_verifier_signs_for_no_token_that_it_cannot_make_durable(network, monkeypatch):
    def fail(folder):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(network.files, "sync_folder", fail)
    assert refusal(network, request(network)) == "failed"


def test_change_sets_for_snapshots_not_witnessed_are_not_stored(network):
    before = contents(held_folder(network, "anna"))
    with network.open() as origin:
        pieces = [messages.Piece(3, 0, b"early", True), messages.Piece(1, 0, b"again", True)]
        assert send(network, Preserve(Changes(origin.pad.salt, pieces))) is None
    assert send(network, Preserve(Changes(bytes(32), []))) == "malformed"
    assert contents(held_folder(network, "anna")) == before


def test_one_site_is_an_origin_and_a_peer_of_many_at_once(network):
    first = network.origin
    network.origin = network.peers["clara"]
    for name in ("anna", "boris"):
        enrol(network.origin, {network.peers[name]: (None, "preserver")})
    network.seal(b"clara's own")
    network.lose_catalog()
    network.recover()
    assert list(network.entries()) == [b"clara's own"]
    network.origin = first
    assert network.verify().warnings == ()


def test_a_peer_is_asked_again_only_once_about_its_clock(network, monkeypatch):
    monkeypatch.setattr("icat_plugin.peers.serving.service.MAX_SKEW_MILLISECONDS", -1)
    network.calls = []
    with connect(network.origin, network.environment) as client:
        replies = client.ask(load_roster(network.origin).peers)
    assert not any(isinstance(reply, PeerReply) for reply in replies.values())
    assert len(network.calls) == 8


@given(st.binary(max_size=200))
def test_any_bytes_give_an_error_of_our_own(data):
    kinds = [PeerReply, Changes, messages.Records, messages.Refusal, *messages.REQUESTS.values()]
    parsers = [parse_card, parse_envelope, *(partial(messages.decode_body, kind=k) for k in kinds)]
    for parse in parsers:
        with suppress(IcatError):
            assert isinstance(parse(data), msgspec.Struct)
