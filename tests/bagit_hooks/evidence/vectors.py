"""Make docs/evidence-vectors.json. Run this module to write it anew."""

import base64
import hashlib
import json
import tempfile
from pathlib import Path
from unittest import mock

from bagit_hooks.evidence import contents, export
from bagit_hooks.packages import keys, records
from bagit_hooks.packages.records import Event, Mark, Rehash, Version
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.site import card_bytes, set_up_site
from icat_plugin.peers.protocol.environment import Environment
from icat_plugin.peers.protocol.statements import sign_receipt
from icat_plugin.treappad.format import partitions, proofs
from icat_plugin.treappad.format.partitions import partition_of
from icat_plugin.treappad.format.records import LossNote, NotedPeer, PeersNote
from icat_plugin.treappad.tree import forest
from tests.bagit_hooks.evidence.forging import files_in
from tests.support.trees import using

PUBLISHED = Path(__file__).parents[3] / "docs/evidence-vectors.json"
TIME, ID = 1_700_000_000, "kort-\u00f8"
VERIFIER = Signer("Biblioth\u00e8que", None, bytes(32))
COPY = {b"a.txt": b"North\n", b"b/caf\xe9.txt": b"South\n"}


def _event(second, kind, **fields):
    key = keys.event_key(ID, (TIME + second) * records.MICROSECONDS + 999_999)
    return key, records.encode(Event(kind, "archivist", **fields)), False


def _registration():
    listed, prefix = records.FileList(), keys.files_range(ID, 1)[0]
    for path, data in COPY.items():
        value = records.SIZE.pack(len(data)) + hashlib.sha256(data).digest()
        listed.add(path, value)
        yield prefix + path, value, False
    version = Version(2, 12, ("sha256",), listed.digest, folder=True)
    yield keys.version_key(ID, 1), records.encode(version), False
    yield _event(0, "registered", version=1, place="/a/kort", marks=(Mark("mets", "a.txt"),))


def _rehash():
    for path, data in COPY.items():
        yield keys.files_range(ID, 1)[0] + path, hashlib.sha512(data).digest(), True
    yield keys.version_key(ID, 1), records.encode(Rehash("sha512")), True
    yield _event(1, "rehashed", version=1, algorithm="sha512")
    yield _event(2, "moved", place="/b/kort", old_place="/a/kort", reason='"New" shelf\n\u2603')
    yield _event(3, "moved", place="/c/kort", old_place="/a/kort", reason="This does not count.")


def _evidence(origin, folder, receipted):
    export.write_folder(origin.home, ID, folder)
    tokens = [origin.history.token(number) for number in receipted]
    receipts = [sign_receipt(VERIFIER, "witnessed", "Example", token, TIME) for token in tokens]
    return files_in(folder) | {contents.RECEIPTS: contents.encode_receipts(receipts)}


def _honest(folder):
    """Evidence of format 1 and of format 2, and every token."""
    home = Home(folder / "home")
    set_up_site(home, "Example")
    environment = Environment(lambda: TIME, lambda size: bytes(range(size)))
    peers = PeersNote((NotedPeer(VERIFIER.card.name, "verifier", VERIFIER.card.public_key),))
    with Origin.create(home, environment=environment) as origin:

        def seal(changes, *notes):
            origin.write(changes)
            origin.pad.seal(TIME, notes)

        seal([(b"earlier", b"", False)], peers)
        seal(_registration())
        seal([(b"lost", b"", False)])
        seal([], LossNote(2, "a fire"))
        seal(_rehash())
        first = _evidence(origin, folder / "1", [2])
        explained = _event(5, "explained", explains="mets", reason="Known.")
        seal([_event(4, "repaired", place="/b/kort"), explained])
        second = _evidence(origin, folder / "2", [])
        return first, second, [str(origin.history.token(number)) for number in range(7)]


def _partitioned(folder, shift):
    """Evidence from three trees, and its token. With a `shift`, every key is in the wrong one."""
    home = Home(folder / "home")
    set_up_site(home, "Example")
    environment = Environment(lambda: TIME, lambda size: bytes(range(size)))

    def tree_of(key, trees):
        return (partition_of(key, trees) + shift) % trees

    with (
        mock.patch.object(partitions, "partition_of", tree_of),
        mock.patch.object(proofs, "partition_of", tree_of),
        mock.patch.object(forest, "partition_of", tree_of),
        using("plain"),
        Origin.create(home, environment=environment, partitions=3) as origin,
    ):
        origin.write([*_registration(), *((b"%d" % n, b"", False) for n in range(6))])
        token = origin.pad.seal(TIME)
        return _evidence(origin, folder / "evidence", []), str(token)


def _partitioned_cases(honest, token, misplaced, its_token):
    yield "three trees", "three trees", {}, {"token": token}, 0
    changes = {path: data for path, data in misplaced.items() if data != honest[path]}
    yield "a package in the wrong tree", "three trees", changes, {"token": its_token}, 1


def _cases(first, second, tokens):
    def edit(path, old, new, files=first):
        assert old in files[path]
        return {path: files[path].replace(old, new, 1)}

    card = json.loads(card_bytes(VERIFIER.card))
    other = json.loads(card_bytes(Signer(VERIFIER.card.name, None, b"\1" * 32).card))
    one, two, proof = "format 1", "format 2", contents.files_proof(1)
    yield "format 1", one, {}, {"token": tokens[5]}, 0
    yield "format 2", two, {}, {"token": tokens[6]}, 0
    yield "the token that sealed it", one, {}, {"token": tokens[2]}, 0
    yield "a card", one, {}, {"card": card}, 0
    yield "a token from before it", one, {}, {"token": tokens[1]}, 3
    yield "a token from after the evidence", one, {}, {"token": tokens[6]}, 3
    yield "a card with no receipt", two, {}, {"card": card}, 3
    yield "another catalog's token", one, {}, {"token": f"5:{'0' * 64}"}, 1
    yield "a card with another key", one, {}, {"card": other}, 1
    altered = {
        "a changed event": edit(contents.PACKAGE, b"archivist", b"intruder"),
        "a changed date": edit(contents.PACKAGE, b'"sealed": "2023', b'"sealed": "2013'),
        "format 2 with no need": edit(contents.PACKAGE, b'"format": 1', b'"format": 2'),
        "a file left out": {contents.FILES: first[contents.FILES].splitlines(True)[0]},
        "a changed path in a proof": edit(proof, b"a.txt", b"A.txt"),
        "a backdated receipt": edit(contents.RECEIPTS, b"1700000000", b"1600000000"),
        "more than receipts": edit(contents.RECEIPTS, b"{\n", b'{\n  "approved": true,\n'),
        "a changed loss": edit(contents.HISTORY, b"a fire", b"a test"),
        "a proof for another snapshot": {contents.HEAD_WHEN_SEALED: first[contents.HEAD_NOW]},
        "a missing proof": {proof: None},
        "a planted file": {"data/note.txt": b"All is well.\n"},
    }
    yield from ((name, one, changes, {}, 1) for name, changes in altered.items())
    yield "a repair in format 1", two, edit(contents.PACKAGE, b": 2", b": 1", second), {}, 1


def _encoded(files):
    return {path: data and base64.b64encode(data).decode() for path, data in files.items()}


def make():
    with tempfile.TemporaryDirectory() as folder:
        first, second, tokens = _honest(Path(folder))
        third, token = _partitioned(Path(folder, "honest"), 0)
        of_trees = _partitioned_cases(third, token, *_partitioned(Path(folder, "misplaced"), 1))
    cases = [
        {"name": name, "evidence": base, "changes": _encoded(changes), **given, "exit": code}
        for name, base, changes, given, code in [*_cases(first, second, tokens), *of_trees]
    ]
    evidence = {"format 1": _encoded(first), "format 2": _encoded(second)}
    evidence["three trees"] = _encoded(third)
    return json.dumps({"evidence": evidence, "cases": cases}, indent=1) + "\n"


if __name__ == "__main__":
    PUBLISHED.write_text(make())
