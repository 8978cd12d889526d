import json
import shutil
import subprocess

import bagit
import pytest

from bagit_hooks.evidence import contents, export
from bagit_hooks.packages import keys
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.site import card_bytes
from tests.bagit_hooks.evidence.forging import files_in, prove
from tests.support.bags import make_bag, payload, write_bag
from tests.support.command import ICAT
from tests.support.sites import card_of


def card_file(home):
    path = home.path.with_suffix(".card")
    path.write_bytes(card_bytes(card_of(home)))
    return path


def test_evidence_checks_out_with_no_home_and_no_variables(office, tmp_path):
    bag = office.add("maps", container="tar.gz")
    evidence, token = prove(office, "maps"), office.token
    shutil.rmtree(office.home.path)
    (empty := tmp_path / "empty").mkdir()
    done = subprocess.run(
        [*ICAT, "check-proof", evidence, "--bag", bag, "--expect", token, "--json"],
        env={"HOME": str(empty)},
        cwd=empty,
        capture_output=True,
    )
    assert (done.returncode, done.stderr) == (0, b"")
    found = json.loads(done.stdout)
    assert (found["result"], found["bag"]["result"], found["token"]) == ("ok", "ok", token)
    assert not list(empty.iterdir())
    bagit.Bag(str(evidence)).validate()


def test_alone_it_says_that_it_vouches_only_for_itself(office):
    office.add("maps")
    found = office.ask("check-proof", prove(office, "maps"))
    assert found["result"] == "unwitnessed"
    for limit in ("vouches only for itself", "Pass one with --bag", "is left out"):
        assert limit in " ".join(found["not_shown"])


def test_it_names_nothing_of_any_other_package(office):
    for name in ("map", "maps", "maps-secret", "mapt"):
        office.add(name, f"{'own' if name == 'maps' else 'secret'}.txt")
    office.run("audit")
    office.run("seal")
    everything = b"".join(files_in(prove(office, "maps")).values())
    assert b"data/own.txt" in everything
    with Origin.open(office.home) as origin:
        low, high = keys.package_range("maps")
        others = [entry.key for entry in origin.pad.tree().scan() if not low <= entry.key < high]
        secrets = [b"secret", b"mapt", origin.pad.salt, *others]
    assert not [secret for secret in secrets if secret in everything]


@pytest.mark.parametrize(
    ("change", "kind", "path"),
    [
        ({"data/a.txt": b"forged"}, "changed", "data/a.txt"),
        ({"data/c.txt": b"planted"}, "untracked", "data/c.txt"),
        ({"data/b.txt": None}, "missing", "data/b.txt"),
    ],
)
def test_a_changed_package_fails_though_its_manifests_match(office, tmp_path, change, kind, path):
    office.add("maps", "a.txt", "b.txt")
    files = {name: data for name, data in (payload("a.txt", "b.txt") | change).items() if data}
    forged = write_bag(tmp_path, "forged", make_bag(files))
    found = office.ask("check-proof", prove(office, "maps"), "--bag", forged, code=1)
    assert found["result"] == "damaged"
    assert path in found["bag"][kind]


def test_every_token_since_the_sealing_vouches_and_no_other_does(office):
    tokens = []
    for name in ("before", "maps", "after", "last"):
        office.add(name)
        tokens.append(office.token)
    evidence = prove(office, "maps")
    office.add("too-late")

    def check(token, code):
        return office.ask("check-proof", evidence, "--expect", token, code=code)

    assert [check(token, 0)["result"] for token in tokens[1:]] == ["ok"] * 3
    assert "added after snapshot 2" in " ".join(check(tokens[2], 0)["not_shown"])
    assert "every loss and fork" in " ".join(check(tokens[2], 0)["not_shown"])
    assert "added after snapshot 2" not in " ".join(check(tokens[3], 0)["not_shown"])
    assert check(tokens[0], 3)["result"] == check(office.token, 3)["result"] == "inconclusive"
    assert check("2:" + "0" * 64, 1)["result"] == "tampered"


def test_a_card_confirms_a_receipt_and_dates_the_version(office, monkeypatch):
    network = office.join_peers(monkeypatch)
    office.add("maps")
    network.now += 200
    office.add("later")
    evidence = prove(office, "maps")
    alone = office.ask("check-proof", evidence)
    assert alone["result"] == "unwitnessed"
    assert {receipt["signer"] for receipt in alone["receipts"]} == set(network.peers)
    found = office.ask("check-proof", evidence, "--card", card_file(network.peers["clara"]))
    assert found["result"] == "ok"
    assert {r["signer"] for r in found["receipts"] if r["confirmed"]} == {"clara"}
    assert found["shown"][-1].endswith("since 2023-11-14T22:13:20Z.")
    impostor, stranger = network.new_home("other", "clara"), network.new_home("stranger")
    office.run("check-proof", evidence, "--card", card_file(impostor), code=1)
    office.run("check-proof", evidence, "--card", card_file(stranger), code=3)


def test_evidence_is_written_while_the_peers_are_away(office, monkeypatch, tmp_path):
    network = office.join_peers(monkeypatch)
    office.add("maps")
    with network.without(*network.peers):
        written = office.ask("prove", "maps", "--output", tmp_path / "out", code=3)
    assert written["witnesses"] == sorted(network.peers)
    office.run("check-proof", tmp_path / "out", "--card", card_file(network.peers["anna"]))


def test_earlier_versions_and_withdrawn_packages_stay_provable(office, tmp_path):
    place = office.add("maps", "a.txt")
    old = shutil.copytree(place, tmp_path / "old")
    office.run("rehash", "--algorithm", "sha3-256", "maps")
    write_bag(office.store, "maps", make_bag(payload("a.txt", "b.txt")))
    office.run("accept", "maps", "--reason", "A sheet was found")
    office.run("withdraw", "maps", "--reason", "Returned")
    first, second = prove(office, "maps", "--version", 1), prove(office, "maps")
    notes = office.ask("check-proof", first, "--bag", old)["notes"]
    assert ["Returned" in note for note in notes] == [False, False, True]
    assert b"sha3_256" in files_in(first)[contents.FILES]
    office.run("check-proof", first, "--bag", place, code=1)
    assert office.ask("check-proof", second, "--bag", place)["version"] == 2


def test_a_large_package_is_cut_into_several_proofs(office, monkeypatch):
    monkeypatch.setattr(export, "PROOF_BYTES", 1000)
    place = office.add("maps", *(f"sheet-{number}.tif" for number in range(200)))
    evidence = prove(office, "maps")
    sizes = [len(data) for path, data in files_in(evidence).items() if "/files-" in path]
    assert len(sizes) > 10
    assert max(sizes) < 4000
    assert office.ask("check-proof", evidence, "--bag", place)["files"] == 204


def test_a_zip_is_checked_as_it_is(office, tmp_path):
    place = office.add("maps")
    office.run("prove", "maps", "--output", tmp_path / "maps.zip")
    office.run("check-proof", tmp_path / "maps.zip", "--bag", place, "--expect", office.token)


def test_wrong_requests_name_their_cause_and_write_nothing(office, tmp_path):
    place, out = office.add("maps"), tmp_path / "out"
    office.run("register", "--no-seal", write_bag(office.store, "pending", make_bag()))
    for arguments, cause in (
        (["prove", "nobody", "--output", out], "No package has the id"),
        (["prove", "maps", "--version", 7, "--output", out], "no version 7"),
        (["prove", "pending", "--output", out], "not sealed yet"),
        (["prove", "maps", "--output", place], "there already"),
        (["check-proof", place], "is not evidence"),
        (["check-proof", out], "out"),
        (["check-proof", prove(office, "maps"), "--bag", out], "There is nothing at"),
    ):
        assert cause in office.ask(*arguments, code=2)["error"]
    assert not out.exists()
    office.run("audit", "maps")


def test_no_evidence_is_made_of_a_list_with_a_planted_file(office, tmp_path):
    office.add("maps")
    with Origin.open(office.home) as origin:
        origin.pad.write([(keys.files_range("maps", 1)[0] + b"data/planted", bytes(40), False)])
        origin.seal()
    office.run("prove", "maps", "--output", tmp_path / "out", code=1)
    assert not list((tmp_path / "out").iterdir())
