"""Getting the catalog back from its preservers."""

import random

import pytest
from msgspec.structs import replace

from icat_plugin.base.errors import InconclusiveError, NotFoundError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.peers.protocol import transfer
from icat_plugin.peers.protocol.messages import Changes, FetchChanges, Records, decode_body
from icat_plugin.peers.serving.origins import leave_fork
from icat_plugin.recovery.restore import recover
from tests.icat_plugin.peers.acts import (
    ENTRIES,
    contents,
    flip,
    forge_catalog,
    lose_snapshot_three,
    said,
)
from tests.support.network import Network
from tests.support.pads import UnsyncedFiles, append_forgery
from tests.support.sites import ROLES


def test_a_sound_catalog_is_left_alone_with_what_is_not_yet_witnessed(network):
    with network.without("anna", "boris"):
        token = network.seal(b"d").token
    before = contents(network.origin.path)
    assert not network.plan().is_needed
    recovery = network.recover()
    assert (recovery.is_changed, recovery.token) == (False, token)
    assert contents(network.origin.path) == before


def test_a_plan_says_what_will_happen_and_changes_nothing(network):
    token = network.verify().token
    forge_catalog(network)
    before = contents(network.origin.path)
    plan = network.plan()
    assert (plan.is_needed, plan.target, plan.loss) == (True, token, None)
    assert "agree on snapshot 2" in said(plan)
    assert contents(network.origin.path) == before


def test_a_forged_catalog_is_replaced_and_kept(network):
    token = network.verify().token
    forge_catalog(network, 5)
    forged, progress = contents(network.origin.catalog), []
    recovery = network.recover(progress=lambda *step: progress.append(step))
    assert (recovery.token, network.entries()) == (token, ENTRIES)
    assert contents(recovery.kept_at) == forged
    assert progress == [(0, 2), (1, 2), (2, 2)]
    assert network.verify(deep=True).warnings == ()
    assert not (network.origin.path / "recovery").exists()


def test_rot_in_any_file_of_the_catalog_is_recovered_from(network):
    for path in sorted(network.origin.catalog.iterdir()):
        flip(path)
        assert network.recover().is_changed, path
        assert network.entries() == ENTRIES


def test_without_a_quorum_recovery_changes_nothing(network):
    forge_catalog(network)
    before = contents(network.origin.path)
    with network.without("clara", "dmitri"), pytest.raises(InconclusiveError, match="clara"):
        network.recover(accept_loss=True)
    assert contents(network.origin.path) == before


def test_there_is_nothing_to_recover_without_peers_or_before_a_seal(tmp_path):
    with pytest.raises(UsageError, match="no peers"):
        Network(tmp_path / "alone", {}).recover()
    with pytest.raises(NotFoundError, match=r"hold nothing.*from a backup"):
        Network(tmp_path / "new").recover()


def test_a_backup_is_advised_only_in_place_of_a_damaged_catalog(network):
    for home in network.peers.values():
        leave_fork(home, "origin")
    with pytest.raises(NotFoundError, match="sound in itself"):
        network.recover()
    flip(network.origin.catalog / "tree-0001")
    with pytest.raises(NotFoundError, match="from a backup"):
        network.recover()


def _each_piece(**change):
    return lambda changes: replace(changes, pieces=[replace(p, **change) for p in changes.pieces])


@pytest.mark.parametrize(
    "spoil",
    [
        _each_piece(data=b"nonsense"),
        _each_piece(
            data=next(transfer.cut_into_pieces(transfer.Position(1), [b"\x01\x02\0\0\0\0"])).data
        ),
        _each_piece(data=next(transfer.cut_into_pieces(transfer.Position(1), [b"\x09"])).data),
        _each_piece(is_last=False),
        _each_piece(snapshot=7),
        lambda changes: replace(changes, salt=bytes(32)),
        lambda changes: Records([]),
    ],
)
def test_a_preserver_that_sends_bad_data_is_named_and_the_other_is_used(network, spoil):
    network.lies["anna"] = lambda _, reply: spoil(reply) if isinstance(reply, Changes) else reply
    network.lose_catalog()
    assert "anna failed to supply" in said(network.recover())
    assert network.entries() == ENTRIES


@pytest.mark.parametrize("records", [[], [b"nonsense"], [b"\x09"]])
def test_a_verifier_that_sends_bad_records_is_passed_over(network, records):
    network.lies["anna"] = lambda action, reply: Records(records) if action == "records" else reply
    network.lose_catalog()
    assert network.recover().token.number == 2


def test_a_liar_cannot_have_an_older_history_recovered(network):
    roll_back_liar = network.back_up(network.peers["anna"].path)
    with network.without("dmitri"):
        token = network.seal(b"d").token
    roll_back_liar()
    network.lose_catalog()
    with network.without("clara"):
        assert network.recover().token == token


def test_the_old_catalog_supplies_what_no_preserver_has(network):
    with network.without("anna"):
        token = network.seal(b"d").token
    with network.open() as origin:
        append_forgery(origin.pad, [(b"z", b"", False)])
    with network.without("boris"):
        assert network.plan().loss is None
        assert network.recover().token == token


def test_a_broken_transfer_goes_on_from_the_byte_where_it_stopped(network, monkeypatch):
    values = random.Random(0)
    token = network.seal(*((b"%d" % n, values.randbytes(60_000)) for n in range(12))).token
    monkeypatch.setattr(transfer, "MAX_PIECES", 1)
    network.lose_catalog()

    def vanish_after_a_piece(action, reply):
        if action == "changes" and reply.pieces and reply.pieces[0].snapshot == 3:
            network.away.update(ROLES)
        return reply

    network.lies["anna"] = vanish_after_a_piece
    with pytest.raises(InconclusiveError, match="broke off"):
        network.recover(accept_loss=True)
    assert not network.origin.catalog.exists()
    network.away, network.lies, network.calls = set(), {}, []
    assert network.recover().token == token
    fetches = [
        decode_body(c.message.body, FetchChanges) for c in network.calls if c.action == "changes"
    ]
    assert [(f.start.snapshot, f.start.offset // transfer.PIECE_BYTES) for f in fetches] == [
        (3, 1),
        (3, 2),
    ]


class Died(BaseException):
    pass


class DiesAtRename(UnsyncedFiles):
    def __init__(self, renames):
        super().__init__()
        self.left = renames

    def rename(self, source, target):
        self.left -= 1
        if self.left < 0:
            raise Died
        super().rename(source, target)


@pytest.mark.parametrize("with_loss", [False, True])
def test_a_recovery_that_dies_at_any_rename_leaves_the_old_or_the_new(network, with_loss):
    if with_loss:
        lose_snapshot_three(network)
        network.origin.catalog.mkdir()
    forge_catalog(network)
    forged = contents(network.origin.catalog)
    restores = [network.back_up(home.path) for home in (network.origin, *network.peers.values())]
    for renames in range(100):
        try:
            home = Home(network.origin.path, DiesAtRename(renames))
            recover(home, accept_loss=True, environment=network.environment)
            break
        except Died:
            assert network.entries() == ENTRIES or contents(network.origin.catalog) == forged
        network.recover(accept_loss=True)
        assert (network.entries(), network.verify(deep=True).result) == (ENTRIES, "ok")
        for restore in restores:
            restore()
    assert 5 < renames < 99


def test_two_recoveries_do_not_run_at_once(network):
    network.lose_catalog()

    def start_another(_plan):
        with pytest.raises(InconclusiveError, match="under way"):
            network.recover()

    assert network.recover(approve=start_another).is_changed


def test_a_seal_made_while_the_plan_awaits_approval_is_not_swapped_away(network, monkeypatch):
    flip(next(network.origin.catalog.glob("roots")), 0)
    monkeypatch.setattr("icat_plugin.treappad.checks._RECENT_SNAPSHOTS", 1)
    assert network.recover(approve=lambda plan: network.seal(b"d")).token.number == 3
