"""Each format has its own version, and a version number hides no forgery."""

import dataclasses
from contextlib import closing

import pytest

from bagit_hooks.audit_log.results import Check
from bagit_hooks.evidence import contents
from bagit_hooks.evidence.chain import check_chain, encode_chain
from bagit_hooks.operations.sync import SyncNotes
from bagit_hooks.packages import records
from bagit_hooks.packages.verdict import Verdict
from icat_admin.web.logins import load_logins
from icat_plugin.base import formats, stored
from icat_plugin.base.errors import IcatError, TamperedError, UpgradeNeededError
from icat_plugin.base.files import DISK
from icat_plugin.base.home import Home
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.roster import load_roster
from icat_plugin.peers.identity.site import parse_card
from icat_plugin.peers.serving.preserver import ReplayState
from icat_plugin.peers.serving.verifier import VerifierState
from icat_plugin.peers.witnessing.known import KnownReplies
from icat_plugin.treappad.format import changesets, proofs, skiplist
from icat_plugin.treappad.format.hashing import EMPTY_TREE
from icat_plugin.treappad.format.records import ForkNote, Record, Token, record_hash
from icat_plugin.treappad.head import read_head
from icat_plugin.treappad.history import History
from icat_plugin.treappad.pad import Pad, first_record
from tests.release.test_format_1 import Stored

ALL = [one for one in vars(formats).values() if isinstance(one, formats.Format)]
each_format = pytest.mark.parametrize("raised", ALL, ids=lambda one: one.name)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """Readers of data in version 1, each with the formats that it must know."""
    release = Stored(tmp_path_factory.mktemp("formats"))
    home, evidence = Home(release.home), release.folder / "evidence"
    with closing(Pad(DISK, home.catalog)) as pad:
        token, root, record = pad.token, pad.tree().root, pad.history.record(0).encode()
        tree_proof = pad.tree().prove_range(b"note")
        list_proof = pad.history.prove_extension(0), pad.history.token(0), token
        chain = b"".join(encode_chain(pad.history.records(), {token.number}))
    changes = list(changesets.encode_changes([(b"key", b"value", False)]))
    entry = records.encode(records.Event("withdrawn"))
    result = records.encode(Check("maps", "/store/maps", "store", 0, 1, Verdict("ok")))
    notes = stored.pretty(SyncNotes())

    def load(pattern, kind):
        path = next(release.folder.glob(pattern))
        return lambda: stored.load(DISK, path, kind)

    def part(name):
        return (evidence / name).read_bytes()

    f = formats
    return [
        ({f.HEAD}, lambda: read_head(DISK, home.catalog)),
        ({f.RECORD}, lambda: Record.decode(record)),
        ({f.CHANGE_SET}, lambda: list(changesets.decode_changes(changes))),
        ({f.TREE_PROOF}, lambda: proofs.check_key(tree_proof, root, b"note")),
        ({f.LIST_PROOF}, lambda: skiplist.check_extension(*list_proof)),
        ({f.PACKAGE_ENTRY}, lambda: records.decode(entry, records.Event)),
        ({f.AUDIT_RESULT}, lambda: records.decode(result, Check)),
        ({f.EVIDENCE_CHAIN, f.RECORD}, lambda: check_chain(chain, token)),
        ({f.EVIDENCE_PACKAGE}, lambda: contents.parse_subject(part(contents.PACKAGE))),
        ({f.EVIDENCE_RECEIPTS}, lambda: contents.parse_receipts(part(contents.RECEIPTS))),
        ({f.CARD}, lambda: parse_card((release.folder / "museum.card").read_bytes())),
        ({f.SITE, f.SITE_KEY}, lambda: Signer.load(home)),
        ({f.ROSTER}, lambda: load_roster(home)),
        ({f.KNOWN_REPLIES}, load("archive/peers/known.json", KnownReplies)),
        ({f.VERIFIER_STATE}, load("*/held/*/ledger.json", VerifierState)),
        ({f.PRESERVER_STATE}, load("*/held/*/copy.json", ReplayState)),
        ({f.LOGINS}, lambda: load_logins(home)),
        ({f.SYNC_NOTES}, lambda: stored.parse(notes, SyncNotes, "The notes")),
    ]


def raise_version(monkeypatch, kind, readable):
    monkeypatch.setattr(kind, "default", 2)
    monkeypatch.setattr(kind, "readable", readable)


@each_format
def test_raising_one_version_touches_no_other_format(samples, monkeypatch, raised):
    # Version 1 is dropped, as no release would do, to show which readers depend on this format.
    raise_version(monkeypatch, raised, (2,))
    for needed, read in samples:
        if raised in needed:
            with pytest.raises((IcatError, ValueError)):
                read()
        else:
            read()


@each_format
def test_the_first_release_still_opens_when_one_version_is_raised(samples, monkeypatch, raised):
    raise_version(monkeypatch, raised, (1, 2))
    for _, read in samples:
        read()


def test_a_writer_chooses_among_the_readable_versions(monkeypatch):
    with pytest.raises(ValueError, match="no version 2"):
        records.encode(records.Event("withdrawn"), 2)
    monkeypatch.setattr(formats.PACKAGE_ENTRY, "readable", (1, 2))
    monkeypatch.setattr(formats.CHANGE_SET, "readable", (1, 2))
    for asked, written in ((None, 1), (2, 2)):
        line = records.encode(records.Event("withdrawn"), asked)
        assert line.startswith(b'{"format":%d,' % written)
        assert records.decode(line, records.Event).kind == "withdrawn"
        assert next(changesets.encode_changes([], asked))[0] == written


@pytest.mark.parametrize(
    "make_newer",
    [lambda data: b"\x03" + data[1:], lambda data: data.replace(b'"fork"', b'"moon"')],
    ids=["version", "kind of note"],
)
def test_a_newer_record_means_upgrade_only_if_its_token_covers_it(tmp_path, make_newer):
    first = first_record("Example", bytes(32), 0)
    honest = Record.build(first, 0, EMPTY_TREE, 0, [ForkNote("1:ab")])
    newer = dataclasses.replace(honest, data=make_newer(honest.data))
    with closing(History(DISK, tmp_path, None)) as history:
        honest_token = history.token_after([first, honest])
        history.append([first, newer])
        with pytest.raises(UpgradeNeededError, match="Upgrade ICAT"):
            history.record(1)
        token, linked = history.newest, history.token(0).authenticator
    assert token == Token(1, skiplist.authenticator(1, record_hash(newer.data), [linked]))
    chain = b"".join(encode_chain([first, newer], {1}))
    proof = b"\x01" + skiplist.NUMBER.pack(len(newer.data)) + newer.data + newer.digest + linked
    for check, data in ((check_chain, chain), (skiplist.check_record, proof)):
        with pytest.raises(UpgradeNeededError):
            check(data, token)
        with pytest.raises(TamperedError):
            check(data, honest_token)
