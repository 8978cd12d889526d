"""Rot, forgery and rollback of a catalog's files."""

import shutil
from contextlib import closing, suppress
from hashlib import sha256

import pytest

from icat_plugin import NotFoundError, TamperedError, UsageError
from icat_plugin.treappad import Pad, Record
from icat_plugin.treappad.checks import check_deep, check_expected, check_growth, check_recent
from icat_plugin.treappad.format.changesets import decode_changes, encode_changes
from icat_plugin.treappad.format.records import LossNote
from tests.support.pads import (
    FAST,
    TIME,
    append_forgery,
    as_dict,
    damaged_copies,
    new_pad,
    sealed,
)
from tests.support.trees import on_both_trees  # noqa: F401

KEYS = [b"apple", b"birch", b"cedar", b"damson", b"elder", b"fir", b"absent"]


@pytest.fixture
def pad(tmp_path):
    with closing(new_pad(tmp_path / "catalog")) as pad:
        sealed(pad, *KEYS[:4])
        sealed(pad, *KEYS[4:6], (b"birch", b"+", True))
        yield pad


def reopened(pad):
    return closing(Pad(FAST, pad.folder))


def questions():
    for number in (1, 2):
        yield lambda pad, n=number: as_dict(pad.tree(n).scan())
        yield from (lambda pad, n=number, k=key: pad.tree(n).get(k) for key in KEYS)
    yield lambda pad: as_dict(pad.scan_current())


@pytest.mark.parametrize("name", ["head", "index", "records", "roots", "tree-0001", "pending-3"])
def test_any_flipped_bit_or_cut_is_noticed_and_changes_no_answer(pad, name):
    pad.write([(b"gorse", b"pending", False)])
    pad.flush()
    truth = [ask(pad) for ask in questions()]
    file = pad.folder / name
    for bad in damaged_copies(file.read_bytes()):
        file.write_bytes(bad)
        with pytest.raises(TamperedError), reopened(pad) as victim:  # noqa: PT012
            for ask, answer in zip(questions(), truth, strict=True):
                with suppress(TamperedError):
                    assert ask(victim) == answer
            check_deep(victim)


@pytest.mark.parametrize("name", ["head", "index", "records", "roots", "tree-0001"])
def test_a_missing_file_is_damage(pad, name):
    (pad.folder / name).unlink()
    with pytest.raises(TamperedError, match="missing"), reopened(pad) as victim:
        check_recent(victim)


def edit_entry(pad):
    file = pad.folder / "tree-0001"
    file.write_bytes(file.read_bytes().replace(b"CEDAR", b"LARCH"))


def test_sealing_again_does_not_make_an_edited_entry_good(pad):
    edit_entry(pad)
    for change in ((b"cedar", b"+", True), b"cedar tree"):
        with reopened(pad) as victim, pytest.raises(TamperedError):
            sealed(victim, change)
    with reopened(pad) as victim, pytest.raises(TamperedError):
        victim.tree().get(b"cedar")


def test_an_edit_after_the_write_stops_the_seal_and_loses_nothing(pad):
    pad.write([(b"cedar tree", b"v", False)])
    pad.flush()
    sound = (pad.folder / "tree-0001").read_bytes()
    edit_entry(pad)
    with reopened(pad) as victim, pytest.raises(TamperedError):
        victim.seal(TIME)
    (pad.folder / "tree-0001").write_bytes(sound)
    with reopened(pad) as mended:
        assert mended.seal(TIME).number == 3
        assert mended.tree().get(b"cedar tree").value == b"v"


def test_an_appended_snapshot_that_drops_entries_fails_an_earlier_token(pad):
    token = pad.token
    append_forgery(pad, [(b"apple", b"forged", False)])
    assert pad.history.extends(token)
    with pytest.raises(TamperedError, match="Snapshot 3"):
        check_expected(pad, token)
    with pytest.raises(TamperedError, match="Snapshot 3"):
        check_deep(pad)


def test_an_appended_loss_record_fails_the_token_that_it_voids(pad):
    first, second = pad.history.token(1), pad.token
    sealed(pad, notes=[LossNote(1)])
    assert pad.tree().get(b"fir") is None
    check_expected(pad, first)
    with pytest.raises(TamperedError, match="lost"):
        check_expected(pad, second)


def test_a_loss_cannot_launder_a_forged_snapshot(pad):
    token = pad.token
    append_forgery(pad, [(b"apple", b"forged", False)])
    sealed(pad, notes=[LossNote(2)])
    check_expected(pad, token)
    sealed(pad, notes=[LossNote(3)])
    with pytest.raises(TamperedError, match="goes on from one that was lost"):
        check_expected(pad, token)


def test_a_copy_skips_what_a_loss_voids_and_nothing_else(pad, tmp_path):
    sealed(pad, notes=[LossNote(1)])
    with closing(new_pad(tmp_path / "copy")) as other:
        other.replay(pad.history.record(1), pad.changes(1))
        other.replay(pad.history.record(2), None)
        with pytest.raises(TamperedError, match="missing"):
            check_growth(other, 0)
        assert other.replay(pad.history.record(3), pad.changes(3)) == pad.token
        check_deep(other)
        with pytest.raises(NotFoundError, match="lost"):
            other.tree(2)


@pytest.mark.parametrize(
    "changes",
    [
        [(b"birch", b"+", True), (b"elder", b"ELDER", False)],
        [(b"birch", b"+", False), (b"elder", b"ELDER", False), (b"fir", b"FIR", False)],
        [(b"birch", b"+", True), (b"elder", b"ELDER", True), (b"fir", b"FIR", False)],
        [(b"birch", b"+", True), (b"fir", b"FIR", False), (b"elder", b"ELDER", False)],
        [(b"birch", b"+", True), (b"elder", b"ELDER", False), (b"fir", b"OAK", False)],
    ],
    ids=["short", "overwrites", "amends nothing", "unsorted", "another value"],
)
def test_a_wrong_change_set_is_refused_and_the_right_one_still_replays(pad, tmp_path, changes):
    with closing(new_pad(tmp_path / "copy")) as other:
        other.replay(pad.history.record(1), pad.changes(1))
        with pytest.raises(TamperedError):
            other.replay(pad.history.record(2), changes)
        assert other.replay(pad.history.record(2), pad.changes(2)) == pad.token
        check_deep(other)


def test_a_change_set_cut_short_or_run_on_is_refused(pad):
    data = b"".join(encode_changes(pad.changes(2)))
    for bad in [data + b"\x00", *(data[:length] for length in range(len(data)))]:
        with pytest.raises(TamperedError):
            list(decode_changes([bad]))


def test_an_open_handle_notices_a_rollback(pad, tmp_path):
    shutil.copytree(pad.folder, tmp_path / "backup")
    sealed(pad, b"gorse")
    shutil.copytree(tmp_path / "backup", pad.folder, dirs_exist_ok=True)
    with pytest.raises(TamperedError, match="rolled back"):
        sealed(pad, b"hazel")


def test_an_old_head_does_not_make_a_seal_discard_later_snapshots(pad):
    head = (pad.folder / "head").read_bytes()
    sealed(pad, b"gorse")
    sealed(pad, b"hazel")
    (pad.folder / "head").write_bytes(head)
    with reopened(pad) as victim, pytest.raises(TamperedError, match="head is older"):
        sealed(victim, b"ivy")
    assert b"HAZEL" in (pad.folder / "tree-0001").read_bytes()


def test_a_newer_format_is_refused_as_such(pad):
    body = bytearray((pad.folder / "head").read_bytes()[:-32])
    body[8] = 3
    (pad.folder / "head").write_bytes(body + sha256(body).digest())
    with pytest.raises(UsageError, match="format version 3"):
        reopened(pad)


def test_a_note_of_an_unknown_kind_is_refused(pad):
    data = pad.history.record(0).encode().replace(b'"site"', b'"city"')
    with pytest.raises(TamperedError, match="begins by naming the site"):
        Record.decode(data)
