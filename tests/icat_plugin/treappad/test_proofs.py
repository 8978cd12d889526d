"""Every proof of small trees and lists, and then every byte of them damaged."""

import itertools
from contextlib import closing

import pytest

from icat_plugin import IcatError, TamperedError
from icat_plugin.treappad import Forest, Token
from icat_plugin.treappad.format.proofs import check_key, check_members, check_range
from icat_plugin.treappad.format.skiplist import authenticator, check_extension, check_record
from tests.icat_plugin.treappad import reference
from tests.icat_plugin.treappad.test_tree import salts_for_every_order
from tests.support.pads import damaged_copies, new_pad, sealed
from tests.support.trees import on_both_trees  # noqa: F401

KEYS = [b"b", b"d", b"f", b"h"]
BOUNDS = [bytes([letter]) for letter in b"abcdefghi"]


@pytest.fixture(scope="module")
def trees(tmp_path_factory):
    """Trees of every shape with up to four keys."""
    folder = tmp_path_factory.mktemp("trees")
    pads = [new_pad(folder / s.hex(), salt=s) for s in salts_for_every_order(KEYS)]
    for pad in pads:
        for key in KEYS:
            sealed(pad, key, (b"b", b"+", True))
    yield [pad.tree(number) for pad in pads for number in range(5)]
    for pad in pads:
        pad.close()


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    with closing(new_pad(tmp_path_factory.mktemp("list") / "catalog")) as pad:
        for number in range(34):
            sealed(pad, b"%d" % number)
        yield pad.history


def assert_all_refused(proof, check):
    for bad in [*damaged_copies(proof), proof + b"\x00"]:
        with pytest.raises(IcatError):
            check(bad)


def test_every_key_is_proved_present_or_absent(trees):
    for tree, key in itertools.product(trees, BOUNDS):
        assert check_key(tree.prove_range(key), tree.root, key) == tree.get(key)


def test_every_range_is_proved_whole(trees):
    for tree, (low, high) in itertools.product(trees, itertools.combinations(BOUNDS, 2)):
        expected = list(tree.scan(low, high))
        assert check_range(tree.prove_range(low, high), tree.root, low, high) == expected
        assert check_members(tree.prove_members(low, high), tree.root) == expected


def test_no_true_proof_passes_for_a_false_answer_about_another_range(trees):
    ranges = list(itertools.combinations(BOUNDS, 2))
    refusals = 0
    for tree in trees[4::5]:
        proofs = {make(*span) for span in ranges for make in (tree.prove_members, tree.prove_range)}
        truth = {span: list(tree.scan(*span)) for span in ranges}
        for proof, span in itertools.product(proofs, ranges):
            try:
                assert check_range(proof, tree.root, *span) == truth[span]
            except TamperedError:
                refusals += 1
    assert refusals


def test_a_membership_proof_shows_no_other_key(tmp_path):
    with closing(new_pad(tmp_path / "catalog")) as pad:
        sealed(pad, b"secret-public", *(b"secret-%c%c" % (c, c) for c in range(97, 123)))
        proof = pad.tree().prove_members(b"secret-public")
    assert proof.count(b"secret-") == 1


def test_every_byte_of_a_tree_proof_matters(trees):
    for tree, key in itertools.product(trees[:10], BOUNDS):
        assert_all_refused(tree.prove_range(key), lambda p, t=tree, k=key: check_key(p, t.root, k))
        assert_all_refused(tree.prove_members(key), lambda p, t=tree: check_members(p, t.root))


def test_an_endlessly_deep_proof_is_refused():
    with pytest.raises(TamperedError, match="too deep"):
        check_members(b"\x01" + b"\x02" * 100_000, bytes(32))


def test_the_list_agrees_with_the_naive_one(history):
    expected = reference.authenticators([record.encode() for record in history.records()])
    assert [history.token(number).authenticator for number in range(35)] == expected


def test_every_record_and_every_extension_is_proved(history):
    for older, newer in itertools.combinations_with_replacement(range(35), 2):
        token = history.token(newer)
        assert check_record(history.prove_record(older, newer), token) == history.record(older)
        proof = history.prove_extension(older, newer)
        check_extension(proof, history.token(older), token)
        with pytest.raises(TamperedError):
            check_extension(proof, Token(older, bytes(32)), token)


@pytest.mark.parametrize(("older", "newer"), [(0, 0), (0, 1), (3, 3), (5, 8), (7, 34), (16, 33)])
def test_every_byte_of_a_list_proof_matters(history, older, newer):
    old, new = history.token(older), history.token(newer)
    assert_all_refused(history.prove_record(older, newer), lambda p: check_record(p, new))
    assert_all_refused(
        history.prove_extension(older, newer), lambda p: check_extension(p, old, new)
    )


def test_a_later_token_is_not_extended_by_an_earlier(history):
    with pytest.raises(TamperedError, match="cannot extend"):
        check_extension(history.prove_extension(3, 5), history.token(5), history.token(3))


def test_a_link_that_passes_over_the_older_token_into_another_history_is_refused(history):
    linked = [history.token(number).authenticator for number in (7, 6, 4, 0)]
    linked[2] = bytes(32)
    forged = Token(8, authenticator(8, bytes(32), linked))
    proof = b"\x01" + bytes(32) + b"".join(linked) + history.prove_extension(7, 7)[1:]
    with pytest.raises(TamperedError, match="another history"):
        check_extension(proof, history.token(7), forged)


def test_a_proof_may_show_a_key_only_in_its_own_tree(tmp_path):
    with closing(new_pad(tmp_path / "catalog", partitions=2)) as pad:
        sealed(pad, b"key")
        honest = pad.tree()
        swapped = Forest(honest.trees[::-1], 1)
        assert check_members(honest.prove_members(b"", b"z"), honest.root)
        with pytest.raises(TamperedError, match="in the wrong tree"):
            check_members(swapped.prove_members(b"", b"z"), swapped.root)
