"""The test vectors in docs/format.md are what the code writes, and what the naive twin computes."""

import re
from contextlib import closing
from pathlib import Path

from icat_plugin.treappad.format.changesets import encode_changes
from tests.icat_plugin.treappad import reference
from tests.support.pads import SALT, new_pad, sealed
from tests.support.trees import on_both_trees  # noqa: F401


def published():
    page = (Path(__file__).parents[3] / "docs" / "format.md").read_text()
    vectors = re.findall(r"^(\S+) +([0-9a-f]+(?:\n +[0-9a-f]+)*)$", page.split("```")[-2], re.M)
    return {name: bytes.fromhex(digits) for name, digits in vectors}


def test_the_published_vectors(tmp_path):
    with closing(new_pad(tmp_path / "catalog", skip=1)) as pad:
        sealed(pad, (b"a", b"1"), (b"b", b"2"), (b"c", b"3"))
        sealed(pad, (b"b", b"+", True), (b"d", b"4"))
        states = reference.read_catalog(pad.folder)
        found = {
            "priority-a": reference.priority(SALT, b"a"),
            "entry-a": reference.entry_hash(b"a", states[2][b"a"]),
            "entry-b": reference.entry_hash(b"b", states[2][b"b"]),
            "changes-2": b"".join(encode_changes(pad.changes(2))),
            "member-b": pad.tree().prove_members(b"b"),
            "absent-bb": pad.tree().prove_range(b"bb"),
            "record-1-in-2": pad.history.prove_record(1),
            "2-extends-1": pad.history.prove_extension(1),
            "tree-0001": (pad.folder / "tree-0001").read_bytes(),
        }
        for number in range(3):
            found[f"root-{number}"] = reference.root(SALT, states[number])
            found[f"record-{number}"] = pad.history.record(number).encode()
            found[f"token-{number}"] = pad.history.token(number).authenticator
    assert found | with_three_trees(tmp_path / "three", states[2]) == published()


def with_three_trees(folder, entries):
    with closing(new_pad(folder, partitions=3)) as pad:
        sealed(pad, (b"a", b"1"), (b"b", b"2"), (b"c", b"3"))
        token = sealed(pad, (b"b", b"+", True), (b"d", b"4"))
        assert pad.tree().root == reference.roots(SALT, entries, 3)
        return {
            "t3-of-a-b-c-d": bytes(reference.tree_of(key, 3) for key in sorted(entries)),
            "t3-record-2": pad.history.record(2).encode(),
            "t3-token-2": token.authenticator,
            "t3-changes-1": b"".join(encode_changes(pad.changes(1))),
            "t3-absent-bb": pad.tree().prove_range(b"bb"),
        }
