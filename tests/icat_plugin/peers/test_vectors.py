"""A peer still understands the messages of protocol version 1, and an origin the replies."""

import base64
import json
from pathlib import Path

import pytest

from icat_plugin.peers.protocol.messages import Message
from tests.support.network import Network

# One seal of two entries at a preserver, recorded with the default seed. Never change it.
RECORDED = json.loads(Path(__file__).with_name("protocol-1.json").read_text())


def message(fields):
    return Message(fields["envelope"].encode(), base64.b64decode(fields["body"]))


@pytest.fixture
def sites(tmp_path):
    return Network(tmp_path, {"anna": "preserver"})


def test_a_peer_takes_the_recorded_requests(sites):
    for call in RECORDED:
        sites.now += 0.01
        assert sites.deliver("anna", call["action"], message(call["request"])).refusal is None
    sites.work()
    assert sites.held_by("anna").preserved == 1
    sites.restart("anna")  # The seed gives the recorded nonces again.
    sites.recover()
    assert sites.entries() == {b"a": b"A", b"b": b"B"}


def test_an_origin_takes_the_recorded_replies(sites, monkeypatch):
    replies = [message(call["reply"]) for call in RECORDED]
    monkeypatch.setattr(sites, "_outcome", lambda _: replies.pop(0))
    sealing = sites.seal(b"a", b"b")
    assert (sealing.inconclusive, sealing.warnings, replies) == (False, (), [])
