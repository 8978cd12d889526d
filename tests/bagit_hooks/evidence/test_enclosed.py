"""The checker that travels with evidence gives ICAT's answers, with the standard library alone."""

import ast
import base64
import hashlib
import json
import random
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from bagit_hooks.evidence import checking, contents, export
from bagit_hooks.evidence.enclosed import check, enclosed_files
from bagit_hooks.packages import keys, records
from icat_plugin.base.errors import IcatError
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.site import card_bytes
from tests.bagit_hooks.evidence import vectors
from tests.bagit_hooks.evidence.forging import files_in, in_memory, prove, rebag
from tests.support.bags import make_bag, payload, write_bag, write_tree
from tests.support.command import icat_here
from tests.support.sites import card_of

VECTORS = json.loads(vectors.PUBLISHED.read_text())


def run(*arguments):
    return check.main([str(one) for one in arguments])


def decoded(files):
    return {path: base64.b64decode(data) for path, data in files.items() if data is not None}


def checked(files):
    return check.check_evidence({path.removeprefix("data/"): files[path] for path in files})


def verdicts(files):
    """Whether ICAT accepts the files, and whether the enclosed checker does."""
    try:
        ours = bool(checking.check_evidence(in_memory(files)))
    except IcatError:
        ours = False
    try:
        return ours, bool(checked(files))
    except Exception:  # noqa: BLE001
        return ours, False


def test_the_published_vectors_are_what_icat_writes():
    assert vectors.make() == vectors.PUBLISHED.read_text()


@pytest.mark.parametrize("case", VECTORS["cases"], ids=lambda case: case["name"])
def test_both_checkers_agree_with_a_vector(case, tmp_path):
    files = decoded(VECTORS["evidence"][case["evidence"]] | case["changes"])
    folder = write_tree(tmp_path / "evidence", make_bag(files))
    options = ["--expect", case["token"]] if "token" in case else []
    if "card" in case:
        (tmp_path / "card").write_text(json.dumps(case["card"]))
        options += ["--card", tmp_path / "card"]
    assert icat_here(tmp_path / "none", "check-proof", folder, *options).code == case["exit"]
    assert run(folder, *options) == case["exit"]


@pytest.mark.parametrize("name", VECTORS["evidence"])
def test_no_flipped_bit_and_no_cut_passes(name):
    files = decoded(VECTORS["evidence"][name])
    assert verdicts(files) == (True, True)
    for path, data in files.items():
        is_signed = path == contents.RECEIPTS and b"signature" in data
        for at in range(0, len(data), 11 if is_signed else 3):
            flipped = data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :]
            for forged in (flipped, data[:at]):
                assert verdicts(files | {path: forged}) == (False, False), (path, at)


def test_the_copy_in_real_evidence_runs_alone_and_imports_nothing_planted(office, monkeypatch):
    office.join_peers(monkeypatch)
    monkeypatch.setattr(export, "PROOF_BYTES", 200)
    bag = office.add("maps", "a.txt", "b/\u00e5 \n.txt")
    office.run("rehash", "maps", "--algorithm", "sha3_256")
    evidence, card = prove(office, "maps"), office.folder / "clara.card"
    card.write_bytes(card_bytes(card_of(office.folder / "clara")))
    assert (evidence / contents.files_proof(2)).exists()
    for name, data in enclosed_files().items():
        listed = f"{hashlib.sha256(data).hexdigest()}  {name}\n"
        assert listed in (evidence / "tagmanifest-sha256.txt").read_text()
    (evidence / "hashlib.py").write_text("raise SystemExit(7)")
    options = ["--bag", bag, "--expect", office.token, "--card", card]
    done = subprocess.run(
        [sys.executable, "-S", "-E", "check.py", ".", *options], cwd=evidence, capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert done.stdout.startswith(b"The evidence holds.")
    assert b"clara held snapshot" in done.stdout


def test_real_evidence_of_format_2_and_of_each_version(office, capsys):
    bag = office.add("maps", "a.txt")
    old = shutil.copytree(bag, office.folder / "old")
    write_bag(office.store, "maps", make_bag(payload("a.txt", "b.txt")))
    office.run("accept", "maps", "--reason", "a second sheet", "--yes")
    mirror = shutil.copytree(bag, office.folder / "mirror/maps")
    office.run("register", mirror)
    office.home.settings_file.write_text(
        f'[[stores]]\nname = "a"\npath = "{office.store}"\nrepair = true\n'
        f'[[stores]]\nname = "b"\npath = "{mirror.parent}"\n'
    )
    (bag / "data/b.txt").write_text("rot")
    office.run("repair", "maps", "--yes")
    evidence, earlier = prove(office, "maps"), prove(office, "maps", "--version", 1)
    assert json.loads((evidence / contents.PACKAGE).read_text())["format"] == 2
    assert run(evidence, "--bag", bag) == 0
    assert "vouches only for itself" in capsys.readouterr().out
    assert run(earlier, "--bag", old) == 0
    assert (run(evidence, "--bag", old), run(earlier, "--bag", bag)) == (1, 1)
    (bag / "data/planted.txt").touch()
    assert run(evidence, "--bag", bag) == 1
    assert run(evidence, "--bag", bag, "--expect", f"99:{'0' * 64}") == 1
    assert run(evidence, "--bag", office.folder / "nowhere") == 3
    described = evidence / contents.PACKAGE
    described.write_text(described.read_text().replace('"repaired"', '"copy"'))
    rebag(evidence)
    assert run(evidence) == 1


def test_a_copy_that_cannot_be_read_hides_no_contradiction(office):
    office.add("maps")
    evidence, other = prove(office, "maps"), f"1:{'0' * 64}"
    assert run(evidence, "--bag", office.folder / "nowhere", "--expect", other) == 1


def test_a_link_does_not_pass_for_the_file_that_it_leads_to(office):
    bag = office.add("maps", "a.txt")
    evidence = prove(office, "maps")
    (bag / "data/a.txt").symlink_to((bag / "data/a.txt").rename(office.folder / "a.txt"))
    assert run(evidence, "--bag", bag) == 3


def test_both_count_the_same_of_random_events(office):
    office.add("maps")
    chance, places = random.Random(1), ["", "/a", "/b", str(office.store / "maps")]
    kinds = [*check.FIRST_KINDS, "copy", "copy", "repaired", "explained", "unknown"]
    with Origin.open(office.home) as origin:
        for number in range(200):
            event = records.Event(
                chance.choice(kinds),
                reason=chance.choice([" ", "why"]),
                version=chance.choice([0, 1, 2, "1"]),
                place=chance.choice(places),
                old_place=chance.choice(places),
                marks=(records.Mark("mets", ""),) * (number % 40 == 39),
                explains=chance.choice(["mets", "as-found"]),
            )
            if event.kind == "withdrawn" and number < 150 and event.old_place != "/a":
                continue  # Or the package would soon have no copy, and few events would count.
            origin.write([(keys.event_key("maps", number), records.encode(event), False)])
        origin.seal()
    files = files_in(prove(office, "maps"))
    assert 20 < len(json.loads(files[contents.PACKAGE])["events"]) < 150
    assert verdicts(files) == (True, True)


def test_its_ed25519_agrees_with_the_library():
    for seed in range(3):
        signer, message = Signer("a", None, bytes([seed]) * 32), b"\0\0\0\1" + bytes([seed])
        key, signature = signer.card.public_key, signer.sign([bytes([seed])])
        assert check.is_signed(key, message, signature)
        larger = (int.from_bytes(signature[32:], "little") + check.ORDER).to_bytes(32, "little")
        for forged in (signature[:32] + larger, signature[::-1], signature + b"\0", b""):
            assert not check.is_signed(key, message, forged)
        assert not check.is_signed(key, message + b"!", signature)
        assert not check.is_signed(vectors.VERIFIER.card.public_key[::-1], message, signature)


def test_it_imports_only_the_standard_library_and_parses_as_python_3_9():
    tree = ast.parse(Path(check.__file__).read_text(), feature_version=(3, 9))
    imported = {
        getattr(node, "module", None) or node.names[0].name
        for node in ast.walk(tree)
        if isinstance(node, ast.Import | ast.ImportFrom)
    }
    assert "hashlib" in imported
    assert imported <= sys.stdlib_module_names
