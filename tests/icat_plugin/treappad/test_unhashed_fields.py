"""No token covers addresses, counts or the journal, so a forged one must never decide an answer."""

import zlib
from contextlib import closing
from dataclasses import replace

import pytest

from icat_plugin import TamperedError
from icat_plugin.treappad import Pad
from icat_plugin.treappad.checks import check_deep
from icat_plugin.treappad.format import changesets
from icat_plugin.treappad.format.layout import HASH_STORED
from icat_plugin.treappad.head import JournalEnd, write_head
from icat_plugin.treappad.snapshots import append_placements
from icat_plugin.treappad.tree.nodes import Subtree
from icat_plugin.treappad.tree.segments import END_OF_ADDRESSES
from tests.support.pads import FAST, TIME, new_pad, sealed
from tests.support.trees import on_both_trees  # noqa: F401

KEYS = [b"key %02d" % number for number in range(20)]
FIVE_BYTE_DISTANCES = 124


@pytest.fixture
def pad(tmp_path):
    with closing(new_pad(tmp_path / "catalog", skip=0)) as pad:
        sealed(pad, *KEYS)
        yield pad


def reopened(pad):
    return closing(Pad(FAST, pad.folder))


def forge_journal(pad, changes, parts):
    data = changesets.encode_run(changes)
    (pad.folder / "pending-2").write_bytes(data)
    journal = JournalEnd(len(data), parts, zlib.crc32(data))
    write_head(FAST, pad.folder, replace(pad.head, journal=journal))


@pytest.mark.parametrize(
    "use",
    [
        lambda pad: pad.tree().get(KEYS[0]),
        lambda pad: pad.tree().first_present(KEYS[:1]),
        lambda pad: list(pad.tree().scan(KEYS[0], KEYS[1])),
        lambda pad: pad.tree().prove_range(KEYS[0]),
        lambda pad: pad.write([(KEYS[0], b"again", False)]),
    ],
    ids=["get", "first_present", "scan", "prove", "put"],
)
def test_a_child_at_address_0_does_not_make_its_keys_absent(pad, use):
    tree, place = pad.tree().trees[0], pad.placements(1)[0]
    top = pad.nodes[0].node(Subtree(tree.root, tree.address))
    assert KEYS[0] < top.key < KEYS[-1]
    (pad.folder / "tree-0000").write_bytes(bytes([HASH_STORED]) + top.left.digest)
    targets = (top.entry_address, 0, top.right.address)
    distances = [(place.end - to).to_bytes(5, "little") for to in targets]
    root = bytes([HASH_STORED + FIVE_BYTE_DISTANCES]) + b"".join(distances) + tree.root
    with (pad.folder / "tree-0001").open("ab") as file:
        file.write(root)
    moved = place._replace(root=place.end, end=place.end + len(root))
    append_placements(FAST, pad.folder, 1, [moved])

    with reopened(pad) as forged, pytest.raises(TamperedError, match="outside the tree's files"):
        use(forged)


@pytest.mark.parametrize(
    "edit",
    [
        lambda place: {"start": 0},
        lambda place: {"start": place.end + 1},
        lambda place: {"end": END_OF_ADDRESSES},
        lambda place: {"end": place.root},
    ],
    ids=["start at 0", "start after the end", "end past the last segment", "end before the root"],
)
def test_a_snapshot_in_an_impossible_place_is_refused(pad, edit):
    [place] = pad.placements(1)
    append_placements(FAST, pad.folder, 1, [place._replace(**edit(place))])
    with pytest.raises(TamperedError, match="is impossible"):
        Pad(FAST, pad.folder)


def test_a_count_of_0_does_not_hide_the_journal(pad):
    forge_journal(pad, [(b"new", b"", False)], parts=0)
    with pytest.raises(TamperedError, match="contradicts itself"):
        Pad(FAST, pad.folder)


def test_a_journal_must_hold_as_many_changes_as_the_head_counts(pad):
    forge_journal(pad, [(b"new", b"", False)], parts=2)
    with reopened(pad) as forged, pytest.raises(TamperedError, match="as many entries"):
        forged.current(b"new")


@pytest.mark.parametrize("change", [(KEYS[3], b"forged", False), (b"absent", b"forged", True)])
@pytest.mark.parametrize(
    "use",
    [lambda pad: list(pad.scan_current()), check_deep, lambda pad: pad.seal(TIME)],
    ids=["scan", "deep", "seal"],
)
def test_a_journal_cannot_put_a_sealed_key_or_amend_an_absent_one(pad, change, use):
    forge_journal(pad, [change], parts=1)
    with reopened(pad) as forged, pytest.raises(TamperedError, match=r"puts|overwrites|amends"):
        use(forged)
