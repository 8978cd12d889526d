import json
import shutil
from dataclasses import replace

import pytest

from bagit_hooks.evidence import contents, export
from bagit_hooks.evidence.chain import check_chain, encode_chain
from bagit_hooks.evidence.checking import check_evidence
from bagit_hooks.packages import keys
from icat_plugin.base.errors import IcatError, TamperedError
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.protocol.statements import sign_receipt
from icat_plugin.treappad import Token
from icat_plugin.treappad.format.records import LossNote
from tests.bagit_hooks.evidence.forging import files_in, in_memory, prove, rebag
from tests.support.offices import Office
from tests.support.pads import new_pad, sealed


@pytest.fixture
def evidence(office, monkeypatch):
    """With receipts, a later snapshot, and three proofs of files."""
    monkeypatch.setattr(export, "PROOF_BYTES", 120)
    office.join_peers(monkeypatch)
    office.add("before")
    office.add("maps", "a.txt", "b.txt")
    office.add("between")
    office.add("after")
    return prove(office, "maps")


def test_no_byte_of_the_payload_can_change(evidence):
    files = files_in(evidence)
    assert len(check_evidence(in_memory(files)).receipts) == 8
    # Signatures are slow to check, and all alike.
    one = contents.parse_receipts(files[contents.RECEIPTS])[:1]
    for path in files:
        receipts = contents.encode_receipts(one if path == contents.RECEIPTS else [])
        honest = files | {contents.RECEIPTS: receipts}
        check_evidence(in_memory(honest))
        data = honest[path]
        for at in range(len(data)):
            changed = data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
            with pytest.raises(IcatError):
                check_evidence(in_memory(honest | {path: changed}))


def test_a_genuine_receipt_for_another_history_is_refused(evidence, office):
    anna = Signer.load(Home(office.folder / "anna"))
    receipt = sign_receipt(anna, "witnessed", "origin", Token(3, bytes(32)), 0)
    files = files_in(evidence) | {contents.RECEIPTS: contents.encode_receipts([receipt])}
    with pytest.raises(TamperedError, match="is for something else"):
        check_evidence(in_memory(files))


def test_no_file_can_be_dropped_cut_extended_or_added(evidence):
    files = files_in(evidence)
    forgeries = [files | {"data/certificate.txt": b"All is well."}]
    for path, data in files.items():
        forgeries += [files | {path: other} for other in (b"", data[:-1], data + b"\n")]
        forgeries.append({other: content for other, content in files.items() if other != path})
    for forged in forgeries:
        with pytest.raises(TamperedError):
            check_evidence(in_memory(forged))


@pytest.mark.parametrize("path", [contents.FILES, contents.files_proof(1), contents.PACKAGE])
def test_manifests_made_to_match_do_not_help(office, evidence, path):
    rebag(evidence)
    office.run("check-proof", evidence)
    data = (evidence / path).read_bytes()
    (evidence / path).write_bytes(data.replace(b"bagit.txt", b"bagot.txt").replace(b"store", b"st"))
    assert "does not match its checksum" in office.ask("check-proof", evidence, code=1)["error"]
    rebag(evidence)
    assert office.ask("check-proof", evidence, code=1)["result"] == "tampered"


def test_a_file_cannot_be_left_out_of_both_the_list_and_the_proofs(evidence):
    files = files_in(evidence)
    del files[contents.files_proof(3)]
    files[contents.FILES] = b"".join(files[contents.FILES].splitlines(keepends=True)[:4])
    with pytest.raises(TamperedError, match="not the list that version 1 sealed"):
        check_evidence(in_memory(files))


def test_a_whole_forged_catalog_is_exposed_by_a_token(office, tmp_path):
    office.add("maps", "a.txt")
    forger = Office(tmp_path / "forger")
    forger.add("maps", "forged.txt")
    forged = prove(forger, "maps")
    assert office.ask("check-proof", forged)["result"] == "unwitnessed"
    assert (
        "not from the catalog"
        in office.run("check-proof", forged, "--expect", office.token, code=1).out
    )


def test_a_package_cannot_be_dated_back_to_a_real_token(office, tmp_path):
    """The forger appends a root whose entries claim to be as old as the real snapshot 1."""
    with Origin.open_or_create(office.home):
        forger = Office(tmp_path / "forger")
        shutil.copytree(office.home.path, forger.home.path)
    office.add("maps", "a.txt")
    forger.add("maps", "forged.txt")
    files = files_in(prove(forger, "maps"))
    honest = check_evidence(in_memory(files)).statement
    with Origin.open(office.home) as origin:
        history, real = origin.pad.history, origin.pad.history.record(1)
        appended = real.build(real, real.time, honest.sealed.root, honest.sealed.count, ())
        claim = replace(honest, token=history.token_after([appended]), sealed=real)
        files[contents.HISTORY] = b"".join(encode_chain([*history.records(), appended], {1, 2}))
        real_head = origin.pad.tree().prove_members(*keys.head_range("maps"))
    files[contents.PACKAGE] = contents.encode_package(claim)
    with pytest.raises(TamperedError, match="does not lead to the snapshot's root"):
        check_evidence(in_memory(files))
    with pytest.raises(TamperedError, match="not those that snapshot 1 sealed"):
        check_evidence(in_memory(files | {contents.HEAD_WHEN_SEALED: real_head}))


def test_a_loss_record_cannot_be_hidden(tmp_path):
    pad = new_pad(tmp_path / "catalog")
    sealed(pad, b"a")
    sealed(pad, b"b")
    sealed(pad, notes=[LossNote(1)])
    token = sealed(pad, b"c")
    records = list(pad.history.records())
    chain = check_chain(b"".join(encode_chain(records, {4})), token)
    assert [number for number in range(5) if chain.is_void(number)] == [2]
    records[3] = replace(records[3], notes=())
    with pytest.raises(TamperedError, match="snapshot 3 is left out"):
        check_chain(b"".join(encode_chain(records, {4})), token)


def test_a_newer_format_is_refused_and_not_called_a_forgery(office):
    office.add("maps")
    evidence = prove(office, "maps")
    (evidence / contents.PACKAGE).write_text(json.dumps({"format": 3}))
    rebag(evidence)
    assert "format version 3" in office.ask("check-proof", evidence, code=2)["error"]
