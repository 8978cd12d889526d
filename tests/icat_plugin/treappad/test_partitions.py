"""A catalog of several trees reads as one, seals as one, and keeps each key in its own tree."""

import random
import threading
from contextlib import closing
from dataclasses import replace
from unittest import mock

import pytest

from icat_plugin import KeyExistsError, TamperedError
from icat_plugin.treappad import AFTER_ALL_KEYS, Pad, Record, epoch, has_kernel
from icat_plugin.treappad.checks import check_deep, check_growth
from icat_plugin.treappad.format.partitions import split_root
from icat_plugin.treappad.format.proofs import check_key, check_members, check_range
from icat_plugin.treappad.format.proofs import encode_unopened as unopened
from icat_plugin.treappad.head import write_head
from icat_plugin.treappad.snapshots import append_placements
from icat_plugin.treappad.tree import kernel, segments, threads
from tests.icat_plugin.treappad import reference
from tests.icat_plugin.treappad.differential import contents
from tests.support.pads import FAST, SALT, TIME, append_runs, as_dict, new_pad, sealed
from tests.support.trees import on_both_trees  # noqa: F401

KEYS = [b"%02d" % number for number in range(40)]


@pytest.fixture
def pad(tmp_path):
    with closing(new_pad(tmp_path / "catalog", partitions=3)) as pad:
        sealed(pad, *KEYS)
        yield pad


def random_key(chance):
    return bytes(chance.choices(b"\0\1ab\xff", k=chance.randint(1, 5)))


def within(model, low, high):
    return [(key, model[key]) for key in sorted(model) if low <= key < high]


def test_the_stem_picks_the_tree():
    chance = random.Random(0)
    keys = [b"", *(random_key(chance) for _ in range(200))]
    for trees in (1, 2, 7, 64):
        assert list(kernel.partitions_of(keys, trees)) == [
            reference.tree_of(k, trees) for k in keys
        ]
    assert len(set(kernel.partitions_of([b"a", b"a\0", b"a\0b\0c"], 64))) == 1


@pytest.mark.parametrize(("trees", "memory"), [(2, 1 << 20), (5, 9000), (64, 0)])
def test_it_reads_and_replays_as_one_dictionary(tmp_path, monkeypatch, trees, memory):
    monkeypatch.setattr(threads, "FEWEST_KEYS", 20)
    monkeypatch.setattr(epoch, "_MEMORY_BYTES", memory)
    chance, model = random.Random(trees), {}
    with (
        closing(new_pad(tmp_path / "catalog", partitions=trees)) as pad,
        closing(new_pad(tmp_path / "copy", skip=4, partitions=trees)) as copy,
    ):
        for number, size in enumerate((300, 1, 80, 30), 1):
            for key in (random_key(chance) for _ in range(size)):
                if key not in model or number > 2:
                    pad.write([(key, b"%d" % number, key in model)])
                    model.setdefault(key, []).append((number, b"%d" % number))
            pad.write([(b"c%d" % number, b"", False)])
            model[b"c%d" % number] = [(number, b"")]
            token = pad.seal(TIME)
            assert copy.replay(pad.history.record(number), pad.changes(number)) == token
            assert pad.tree().root == reference.roots(SALT, model, trees)
        tree, asked = pad.tree(), [random_key(chance) for _ in range(100)]
        true = [b"".join(v for _, v in model[key]) if key in model else None for key in asked]
        assert tree.values(asked) == [(e := tree.get(key)) and e.value for key in asked] == true
        assert tree.first_present(asked) == next(key for key in asked if key in model)
        ranges = [(key, key + end) for key in asked[:10] for end in (b"\0", b"\1", b"\2")]
        # Scans that restart a little further on, as a walk over packages does.
        ranges += [(key, AFTER_ALL_KEYS) for key in [*sorted(asked[:5]), b""]]
        for low, high in ranges:
            found = list(tree.scan(low, high))
            assert [(e.key, as_dict([e])[e.key]) for e in found] == within(model, low, high)
            assert [entry for batch in tree.batches(low, high) for entry in batch] == found
            assert check_range(tree.prove_range(low, high), tree.root, low, high) == found
            assert check_members(tree.prove_members(low, high), tree.root) == found
        check_deep(pad)


def test_a_proof_of_absence_from_the_wrong_tree_proves_nothing(pad):
    forest, key = pad.tree(), KEYS[7]
    for number, tree in enumerate(forest.trees):
        subtrees = list(map(unopened, split_root(forest.root)))
        subtrees[number] = tree.prove(b"", AFTER_ALL_KEYS)
        proof = b"\1" + b"".join(subtrees)
        if number == reference.tree_of(key, 3):
            assert check_key(proof, forest.root, key).value == key
        else:
            with pytest.raises(TamperedError, match="does not cover"):
                check_key(proof, forest.root, key)
        for forged in (proof, b"\1" + subtrees[number]):
            with pytest.raises(TamperedError):
                check_range(forged, forest.root, b"", AFTER_ALL_KEYS)


@pytest.mark.parametrize("key", [b"new", KEYS[7]])
def test_a_key_in_the_wrong_tree_is_refused(pad, tmp_path, key):
    wrong, planted = (reference.tree_of(key, 3) + 1) % 3, (key, b"planted", False)
    append_runs(pad, 1, [[planted] * (tree == wrong) for tree in range(3)])
    tree = pad.tree()
    assert tree.get(key) == pad.tree(1).get(key)
    for read in (
        lambda: list(tree.scan()),
        lambda: list(pad.changes(2)),
        lambda: check_growth(pad, 1),
        lambda: check_members(tree.prove_members(b"", AFTER_ALL_KEYS), tree.root),
    ):
        with pytest.raises(TamperedError, match="in the wrong tree"):
            read()
    with closing(new_pad(tmp_path / "copy", partitions=3)) as copy:
        token = copy.replay(pad.history.record(1), pad.changes(1))
        with pytest.raises(TamperedError):
            copy.replay(pad.history.record(2), [planted])
        assert copy.token == token


def test_a_change_set_goes_tree_by_tree(pad, tmp_path):
    changes = list(pad.changes(1))
    assert [c.key for c in changes] == sorted(KEYS, key=lambda key: reference.tree_of(key, 3))
    with closing(new_pad(tmp_path / "copy", partitions=3)) as copy:
        for wrong in (sorted(changes), [*changes, changes[0]]):
            with pytest.raises(TamperedError, match="out of order"):
                copy.replay(pad.history.record(1), wrong)


@pytest.mark.parametrize("trees", [1, 4])
def test_the_first_record_fixes_the_number_of_trees(pad, monkeypatch, trees):
    other = Record.build(pad.history.record(1), TIME, bytes(32 * trees), 0, ())
    with pytest.raises(TamperedError, match="does not follow"):
        pad.history.token_after([other])
    with monkeypatch.context() as forging:
        forging.setattr("icat_plugin.treappad.history._check_follows", lambda *_: None)
        pad.replay(other, None)
    with pytest.raises(TamperedError, match="another number of trees"):
        pad.tree()


@pytest.mark.parametrize("trees", [0, 1, 65])
def test_a_record_of_format_2_has_from_2_to_64_trees(pad, trees):
    data = pad.history.record(0).encode()
    with pytest.raises(TamperedError, match="number of trees"):
        Record.decode(data[:13] + bytes([trees]) + bytes(32 * trees) + data[14 + 96 :])


def test_the_head_has_the_format_of_the_first_record(pad):
    write_head(FAST, pad.folder, replace(pad.head, version=1))
    with pytest.raises(TamperedError, match="different formats"):
        Pad(FAST, pad.folder)


@pytest.mark.parametrize("number", [1, 2])
def test_a_deep_check_reads_the_root_that_snapshots_share_by_each_address(pad, number):
    sealed(pad, b"one\0a")
    sealed(pad, b"one\0b")
    idle, placements = (reference.tree_of(b"one", 3) + 1) % 3, pad.placements(number)
    later = (pad.folder / "roots").read_bytes()[3 * 61 * (number + 1) :]
    placements[idle] = placements[idle]._replace(root=segments.FIRST_ADDRESS)
    append_placements(FAST, pad.folder, number, placements)
    with (pad.folder / "roots").open("ab") as file:
        file.write(later)
    with pytest.raises(TamperedError):
        check_deep(pad)


def test_a_small_seal_writes_to_one_tree(pad):
    before = contents(pad.folder)
    sealed(pad, b"one\0a", b"one\0b")
    changed = {name for name, data in contents(pad.folder).items() if data != before[name]}
    tree = f"tree-{reference.tree_of(b'one', 3):02d}-0001"
    assert changed == {"head", "index", "records", "roots", tree}


@pytest.mark.parametrize("failing", range(3))
def test_a_seal_in_threads_is_all_or_nothing(pad, monkeypatch, failing):
    monkeypatch.setattr(threads, "FEWEST_KEYS", 1)
    finish, before, names = segments.Appender.finish, pad.token, set()
    running = threading.active_count()

    def fail(out):
        names.add(threading.current_thread().name)
        if out._segments is pad.segments[failing]:
            raise OSError("The disk is full.")
        return finish(out)

    faulty = mock.patch.object(segments.Appender, "finish", fail)
    with faulty, pytest.raises(OSError, match="is full"):
        sealed(pad, *(key + b"+" for key in KEYS))
    assert threading.active_count() == running
    assert (threading.current_thread().name not in names) == has_kernel()
    with closing(Pad(FAST, pad.folder)) as other:
        assert (other.token, other.pending) == (before, len(KEYS))
        assert [entry.key for entry in other.tree().scan()] == KEYS
    pad.seal(TIME)
    assert pad.tree().count == 2 * len(KEYS)
    check_deep(pad)


@pytest.mark.parametrize("meanwhile", ["nothing", "a scan", "an amendment"])
def test_a_refused_write_leaves_the_epoch_as_it_was(pad, monkeypatch, meanwhile):
    monkeypatch.setattr(epoch, "_BATCH_BYTES", 0)
    pad.write([(b"kept", b"", False)])

    def changes(last):
        yield b"dropped", b"", False
        if meanwhile == "a scan":
            assert pad.current(b"dropped")
        if meanwhile == "an amendment":
            yield b"kept", b"+", True
        yield last, b"", False

    for last in (KEYS[0], b"kept", b"dropped"):
        with pytest.raises(KeyExistsError):
            pad.write(changes(last))
        assert pad.pending_keys() == [b"kept"]
    assert as_dict(pad.scan_current(b"a")) == {b"kept": [(2, b"")]}
    pad.seal(TIME)
    assert as_dict(pad.tree().scan(b"a")) == {b"kept": [(2, b"")]}
