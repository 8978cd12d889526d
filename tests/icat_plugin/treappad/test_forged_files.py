"""Files that a forger has made with care: their checksums match, and one rule is broken."""

from contextlib import closing
from dataclasses import replace

import pytest

from icat_plugin import TamperedError
from icat_plugin.treappad import History, Pad, Record, Token, history
from icat_plugin.treappad.format import skiplist
from icat_plugin.treappad.format.hashing import EMPTY_TREE
from icat_plugin.treappad.format.records import KeyNote
from icat_plugin.treappad.head import write_head
from icat_plugin.treappad.tree import reading
from tests.support.pads import FAST, TIME, new_pad, sealed
from tests.support.trees import on_both_trees  # noqa: F401

OTHER_SALT = bytes(32)


@pytest.fixture
def pad(tmp_path):
    with closing(new_pad(tmp_path / "catalog")) as pad:
        sealed(pad, *(b"key %d" % number for number in range(20)))
        yield pad


def test_a_salt_other_than_the_first_records_is_refused(pad, tmp_path):
    with pytest.raises(TamperedError, match="salt"):
        Pad.create(FAST, tmp_path / "copy", pad.history.record(0), OTHER_SALT)
    assert not (tmp_path / "copy").exists()
    write_head(FAST, pad.folder, replace(pad.head, salt=OTHER_SALT))
    with pytest.raises(TamperedError, match="salt"):
        Pad(FAST, pad.folder)


def test_a_record_cannot_hide_the_notes_before_it(pad, monkeypatch):
    sealed(pad, notes=[KeyNote(bytes(32))])
    hiding = Record.build(replace(pad.history.record(2), notes=()), TIME, EMPTY_TREE, 0, ())
    with pytest.raises(TamperedError, match="does not follow"):
        pad.history.append([hiding])
    with monkeypatch.context() as forger:
        forger.setattr(history, "_check_follows", lambda *_: None)
        pad.history.append([hiding])
    with pytest.raises(TamperedError, match="does not follow"):
        list(pad.history.records())


@pytest.fixture
def two_faced(pad):
    """A list whose element 4 links to the true 3 and to a false 2, the true 3, and a way back."""
    for key in (b"two", b"three", b"four"):
        sealed(pad, key)
    true = [pad.history.token(number) for number in range(5)]
    linked = [true[3].authenticator, bytes(32), true[0].authenticator]
    forged = Token(4, skiplist.authenticator(4, pad.history.record(4).digest, linked))
    index = pad.folder / "index"
    with_true_two = index.read_bytes().replace(true[4].authenticator, forged.authenticator)
    index.write_bytes(with_true_two.replace(true[2].authenticator, bytes(32)))
    with closing(History(FAST, pad.folder, forged)) as opened:
        yield opened, true[3], lambda: index.write_bytes(with_true_two)


def test_a_list_does_not_extend_a_token_that_it_links_past(two_faced):
    forged, third, _ = two_faced
    assert forged.token(3) == third
    with pytest.raises(TamperedError):
        forged.extends(third)


def test_an_index_that_changes_between_reads_cannot_show_two_histories(two_faced):
    forged, third, show_true_two = two_faced
    assert forged.token(3) == third
    show_true_two()
    with pytest.raises(TamperedError, match="links to another history"):
        forged.record(3)


def test_an_entry_edited_after_its_node_was_cached_is_an_error(pad):
    assert pad.tree().get(b"key 7").value == b"KEY 7"
    file = pad.folder / "tree-0001"
    file.write_bytes(file.read_bytes().replace(b"KEY 7", b"KEY 8"))
    with pytest.raises(TamperedError, match="an entry does not match"):
        pad.tree().get(b"key 7")


@pytest.mark.parametrize(
    "walk", [lambda pad: list(pad.changes(1)), lambda pad: pad.tree().prove_members(b"", b"z")]
)
def test_a_walk_stops_at_the_greatest_depth(pad, monkeypatch, walk):
    monkeypatch.setattr(reading, "MAX_DEPTH", 1)
    with pytest.raises(TamperedError, match="too deep"):
        walk(pad)
