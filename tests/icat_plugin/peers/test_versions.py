"""What a later release wrote or sent is refused as newer, and never called damage or a lie."""

import hashlib
import json
from unittest import mock

import pytest
from msgspec.structs import replace

from icat_plugin.base import formats
from icat_plugin.base.errors import InconclusiveError, UsageError
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.roster import roster_file
from icat_plugin.peers.identity.site import card_bytes, parse_card, set_up_site
from icat_plugin.peers.protocol.messages import Records
from icat_plugin.peers.protocol.statements import sign_token
from icat_plugin.peers.serving.origins import scrub, served_origins
from icat_plugin.peers.witnessing import known, sealing
from tests.icat_plugin.peers.acts import contents, held_folder, said
from tests.support.network import Network
from tests.support.sites import ROLES, card_of

NEWER = "has format version 2, but this release reads only up to version 1"


def from_a_later_release(data):
    return json.dumps(json.loads(data) | {"version": 2, "more": True}).encode()


def upgrade(path):
    content = from_a_later_release(json.dumps(json.loads(path.read_bytes())["content"]))
    checksum = hashlib.sha256(content).hexdigest().encode()
    path.write_bytes(b'{"sha256":"%s","content":%s}' % (checksum, content))


@pytest.mark.parametrize(
    "name", ["site.json", "keys/site.key", "peers/known.json", "peers/evidence/*"]
)
def test_an_origins_newer_file(network, name):
    signed = sign_token(Signer.load(network.origin), network.verify().token)
    known.keep_evidence(network.origin, signed)
    upgrade(next(network.origin.path.glob(name)))
    with pytest.raises(UsageError, match=NEWER):
        network.verify()


@pytest.mark.parametrize("name", ["ledger.json", "copy.json"])
def test_a_peers_newer_file_is_left_as_it_is(network, name):
    folder = held_folder(network, "anna")
    upgrade(folder / name)
    before = contents(folder)
    for read in (served_origins, scrub):
        with pytest.raises(UsageError, match=NEWER):
            read(network.peers["anna"])
    assert "anna refused" in said(network.seal(b"d", work=False))
    assert contents(folder) == before


def test_a_newer_roster_or_card(network):
    path = roster_file(network.origin)
    path.write_bytes(from_a_later_release(path.read_bytes()))
    with pytest.raises(UsageError, match=NEWER):
        network.verify()
    with pytest.raises(UsageError, match=NEWER):
        parse_card(from_a_later_release(card_bytes(card_of(network.origin))))


def test_a_newer_reply(network, monkeypatch):
    exchange = network.exchange

    def upgraded(calls, timeout):
        return [m._replace(head=from_a_later_release(m.head)) for m in exchange(calls, timeout)]

    monkeypatch.setattr(network, "exchange", upgraded)
    found = network.verify()
    assert found.result == "inconclusive"
    assert "anna speaks a newer protocol; upgrade ICAT here" in said(found)


@pytest.mark.parametrize("part", ["token", "receipt"])
def test_a_newer_statement_in_a_reply(network, part):
    network.lies["clara"] = lambda _, r: replace(r, **{part: replace(getattr(r, part), version=2)})
    assert "clara speaks a newer protocol" in said(network.verify())


def test_a_newer_record_that_does_not_lead_to_the_token_is_a_fork(network, monkeypatch):
    monkeypatch.setattr(sealing, "next_records", lambda *_: [b"\x03"])
    heard = said(network.seal(b"d"))
    assert "contradicts the history" in heard
    assert "upgrade" not in heard


def test_a_verifier_that_is_sent_newer_records_asks_for_an_upgrade(tmp_path, monkeypatch):
    network = Network(tmp_path)
    set_up_site(network.origin, partitions=2)
    exchange = network.exchange

    def with_older_peers(calls, timeout):
        with mock.patch.object(formats.RECORD, "readable", (1,)):
            return exchange(calls, timeout)

    monkeypatch.setattr(network, "exchange", with_older_peers)
    assert f"{NEWER}. Its administrator must upgrade ICAT" in said(network.seal(b"d"))


def test_a_recovery_that_is_sent_newer_records_says_so(network):
    for name in ROLES:
        network.lies[name] = lambda action, r: Records([b"\x03"]) if action == "records" else r
    with pytest.raises(InconclusiveError, match="has format version 3, but this release"):
        network.recover()
