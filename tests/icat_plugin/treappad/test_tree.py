"""The tree against a plain dictionary and the naive implementation."""

import copy
import itertools
import random
import sqlite3
from contextlib import closing, suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from icat_plugin import TamperedError
from icat_plugin.treappad import Pad
from icat_plugin.treappad.checks import check_deep
from icat_plugin.treappad.format.changesets import decode_changes, encode_changes
from icat_plugin.treappad.format.entries import MAX_KEY, MAX_VALUE, prefix_end
from icat_plugin.treappad.format.layout import MAX_DEPTH
from icat_plugin.treappad.tree import nodes, segments
from tests.icat_plugin.treappad import reference
from tests.support.pads import FAST, SALT, as_dict, new_pad, sealed
from tests.support.trees import on_both_trees  # noqa: F401

KEYS = st.binary(min_size=1, max_size=2) | st.text("ab", min_size=1, max_size=4).map(str.encode)
VALUES = st.binary(max_size=8) | st.just(b"v" * 500)
EPOCHS = st.lists(st.lists(st.tuples(KEYS, VALUES), min_size=1, max_size=15), max_size=5)


def apply(pad, model, epoch):
    """Put what is new and amend what is not, in the catalog and in a dictionary."""
    changes = []
    for key, value in epoch:
        changes.append((key, value, key in model))
        model.setdefault(key, []).append((pad.token.number + 1, value))
    sealed(pad, *changes)
    return copy.deepcopy(model)


@given(EPOCHS, st.integers(0, 6), KEYS, KEYS)
def test_every_snapshot_agrees_with_a_dictionary(tmp_path_factory, epochs, skip, low, high):
    folder, model = tmp_path_factory.mktemp("pad") / "catalog", {}
    with closing(new_pad(folder, skip)) as pad:
        states = [{}] + [apply(pad, model, epoch) for epoch in epochs]
    assert reference.read_catalog(folder) == states

    with closing(Pad(FAST, folder)) as pad:
        check_deep(pad)
        for number, state in enumerate(states):
            tree = pad.tree(number)
            assert (tree.root, tree.count) == (reference.root(SALT, state), len(state))
            assert [entry.key for entry in tree.scan()] == sorted(state)
            assert as_dict(tree.scan(low, high)) == {
                key: parts for key, parts in state.items() if low <= key < high
            }
            assert as_dict(filter(None, map(tree.get, [*model, low, high]))) == state


@given(EPOCHS, st.integers(0, 6), st.integers(1, 9))
def test_change_sets_rebuild_a_copy_with_another_skip(tmp_path_factory, epochs, skip, cut):
    folder, model = tmp_path_factory.mktemp("pads"), {}
    with closing(new_pad(folder / "a")) as origin, closing(new_pad(folder / "b", skip)) as other:
        for epoch in epochs:
            apply(origin, model, epoch)
        for record in origin.history.records(1):
            data = b"".join(encode_changes(origin.changes(record.number)))
            blocks = [data[start : start + cut] for start in range(0, len(data), cut)]
            other.replay(record, decode_changes(blocks))
        assert other.token == origin.token
        assert as_dict(other.tree().scan()) == model


def salts_for_every_order(keys):
    """A salt for each order of the keys' priorities, which between them give every shape."""
    salts = {}
    for number in range(3000):
        salt = number.to_bytes(32)
        salts.setdefault(tuple(sorted(keys, key=lambda key: reference.priority(salt, key))), salt)
    assert set(salts) == set(itertools.permutations(keys))
    return salts.values()


def test_every_tree_of_four_keys_split_every_way_between_two_snapshots(tmp_path):
    keys = [b"b", b"d", b"f", b"h"]
    cases = itertools.product(salts_for_every_order(keys), itertools.product((1, 2), repeat=4))
    for case, (salt, snapshots) in enumerate(cases):
        with closing(new_pad(tmp_path / str(case), case % 3, salt)) as pad:
            model = {}
            for turn in sorted(set(snapshots)):
                epoch = [(key, b"v") for key, s in zip(keys, snapshots, strict=True) if s == turn]
                apply(pad, model, epoch)
            assert pad.tree().root == reference.root(salt, model)
            assert as_dict(pad.tree().scan()) == model


def test_a_large_tree_with_a_tiny_cache_and_tiny_segments(tmp_path, monkeypatch):
    monkeypatch.setattr(nodes, "CACHE_BYTES", 40_000)
    monkeypatch.setattr(segments, "SEGMENT_FULL", 20_000)
    chooser, model = random.Random(1), {}
    with closing(new_pad(tmp_path / "catalog", skip=2)) as pad:
        for _ in range(8):
            epoch = [(chooser.randbytes(2), chooser.randbytes(9)) for _ in range(400)]
            apply(pad, model, epoch)
            assert as_dict(map(pad.tree().get, model)) == model
        check_deep(pad)
        assert as_dict(pad.tree().scan()) == model
        assert pad.tree().root == reference.root(SALT, model)
    sizes = [file.stat().st_size for file in (tmp_path / "catalog").glob("tree-*")]
    assert len(sizes) > 5
    assert max(sizes) < 20_100


def test_a_higher_skip_factor_is_smaller_and_has_the_same_token(tmp_path):
    tokens, sizes = set(), []
    for skip in range(7):
        with closing(new_pad(tmp_path / str(skip), skip)) as pad:
            tokens.add(sealed(pad, *(b"key %d" % number for number in range(500))))
        sizes.append((tmp_path / str(skip) / "tree-0001").stat().st_size)
    assert len(tokens) == 1
    assert sizes == sorted(set(sizes), reverse=True)


def test_keys_and_values_are_written_once(tmp_path):
    with closing(new_pad(tmp_path / "catalog")) as pad:
        sealed(pad, (b"the one key", b"the first value"))
        for number in range(20):
            sealed(pad, b"other %d" % number, (b"the one key", b"more", True))
    stored = (tmp_path / "catalog" / "tree-0001").read_bytes()
    assert stored.count(b"the one key") == stored.count(b"the first value") == 1


def test_the_largest_key_and_value(tmp_path):
    key, value = b"\xff" * MAX_KEY, b"v" * MAX_VALUE
    with closing(new_pad(tmp_path / "catalog")) as pad:
        sealed(pad, (key, value), (key, value, True), b"a")
        check_deep(pad)
        assert pad.tree().get(key).value == value * 2
        assert [entry.key for entry in pad.tree().scan(b"\xff", prefix_end(b"\xff"))] == [key]


def test_the_cache_lets_go_of_what_it_has_no_room_for(tmp_path, monkeypatch):
    monkeypatch.setattr(nodes, "CACHE_BYTES", 40_000)
    keys = [b"%04d" % number for number in range(0, 4000, 2)]
    with closing(new_pad(tmp_path / "catalog")) as pad:
        sealed(pad, *keys)
        tree, held = pad.tree(), 0
        assert tree.first_present([key + b"+" for key in keys]) is None
        (tmp_path / "catalog" / "tree-0001").write_bytes(b"")
        for key in keys:
            with suppress(TamperedError):
                held += tree.first_present([key]) == key
    assert 20 < held < 300


@pytest.mark.parametrize("rising", [True, False])
def test_keys_chosen_with_the_salt_cannot_seal_a_tree_too_deep_to_read(tmp_path, rising):
    chain = reference.chain(SALT, MAX_DEPTH + 1, rising)
    with closing(new_pad(tmp_path / "at once")) as pad:
        with pytest.raises(TamperedError, match="deep"):
            sealed(pad, *chain)
        assert pad.token.number == 0
    with closing(new_pad(tmp_path / "by steps")) as pad:
        sealed(pad, *chain[1:])
        check_deep(pad)
        assert all(map(pad.tree().get, chain[1:]))
        with pytest.raises(TamperedError, match="deep"):
            sealed(pad, chain[0])


def test_priorities_that_begin_alike_are_compared_whole(tmp_path):
    seen = {}
    for number in itertools.count():
        key = b"%d" % number
        if (other := seen.setdefault(reference.priority(SALT, key)[:4], key)) != key:
            ordered = sorted([key, other], key=lambda k: reference.priority(SALT, k))
            # Only in this order would a comparison that stops early give another tree.
            if ordered == sorted(ordered):
                break
    with closing(new_pad(tmp_path / "catalog")) as pad:
        model = apply(pad, {}, [(key, b""), (other, b"")])
        assert pad.tree().root == reference.root(SALT, model)


def test_a_seal_frees_the_index_of_its_epoch_once_no_scan_reads_it(tmp_path):
    keys = [b"%02d" % number for number in range(50)]
    with closing(new_pad(tmp_path / "catalog")) as pad:
        pad.write([(key, b"", False) for key in keys])
        index, scan = pad._epoch._index, pad.scan_current()
        pad.seal(0)
        assert [entry.key for entry in scan] == keys
        with pytest.raises(sqlite3.ProgrammingError, match="closed"):
            index.execute("SELECT 1")
