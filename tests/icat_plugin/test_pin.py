"""A pin in the configuration catches a forgery or a rollback, with no peer."""

import io
import json
import shutil
import time

import pytest

from icat_plugin import Catalog, TamperedError
from icat_plugin import pin as pin_module
from icat_plugin.base.home import Home
from icat_plugin.base.times import DAY
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.site import card_bytes
from icat_plugin.pin import configuration_concern, load_pin, pin_file
from icat_plugin.recovery.restore import recover
from icat_plugin.treappad import Record
from icat_plugin.treappad.format.records import LossNote
from tasks.alerts.look import site_standing
from tests.support import command as real
from tests.support.bags import bag_called, write_bag
from tests.support.command import icat_here as icat
from tests.support.offices import Office
from tests.support.pads import append_forgery
from tests.support.sites import card_of
from tests.support.standing import assert_concern


@pytest.fixture
def home(tmp_path):
    return tmp_path / "home"


@pytest.fixture
def outside(tmp_path, monkeypatch):
    (tmp_path / "etc").mkdir()
    (tmp_path / "etc/icat.toml").touch()
    monkeypatch.setenv("ICAT_CONFIG", str(tmp_path / "etc/icat.toml"))


def add(home, key):
    with Origin.open_or_create(Home(home)) as origin:
        origin.write([(key, b"value", False)])
        return origin.seal().token


def put_back(backup, folder):
    shutil.rmtree(folder)
    shutil.copytree(backup, folder)


def concerns(home, now=None):
    return {one.code: one for one in site_standing(Home(home), now).concerns}


@pytest.fixture
def backup(home, tmp_path):
    """Call it to pin a home of two snapshots. It gives a copy of the home after the first."""

    def make():
        add(home, b"first")
        shutil.copytree(home, tmp_path / "backup")
        token = add(home, b"second")
        assert icat(home, "pin", "--json").json["token"] == str(token)
        return tmp_path / "backup"

    return make


@pytest.mark.parametrize("part", ["catalog", "whole home"])
def test_what_is_put_back_makes_an_audit_fail(home, tmp_path, request, part):
    if part == "whole home":
        request.getfixturevalue("outside")
    for name in ("maps", "letters"):
        shutil.rmtree(tmp_path / "backup", ignore_errors=True)
        if home.exists():
            shutil.copytree(home, tmp_path / "backup")
        assert icat(home, "register", write_bag(tmp_path / name, name, bag_called(name))).code == 0
    assert icat(home, "pin").code == 0
    assert icat(home, "audit").code == 0
    folder = "catalog" if part == "catalog" else "."
    put_back(tmp_path / "backup" / folder, home / folder)
    assert concerns(home)["token_contradicted"].level == "damage"
    for command in ("audit", "verify", "seal", "pin"):
        done = icat(home, command)
        assert done.code == 1, done
        assert "pinned token" in done.out + done.err
        assert "icat pin --replace" in done.out + done.err
    assert_concern(home, "token_contradicted", "damage", "rolled back")


def test_a_forgery_that_is_longer_than_the_pin_is_caught(home, tmp_path, backup):
    backup()
    for key in (b"a", b"b", b"c"):
        add(tmp_path / "forger", key)
    put_back(tmp_path / "forger/catalog", home / "catalog")
    with Catalog.open(home) as catalog, pytest.raises(TamperedError, match="its own token"):
        catalog.get("a")


@pytest.mark.parametrize("command", ["verify", "seal", "pin"])
def test_an_appended_snapshot_that_drops_pinned_entries_is_caught(home, backup, command):
    backup()
    assert icat(home, "verify").code == 0
    with Origin.open(Home(home)) as origin, origin.lock():
        pad, newest = origin.pad, origin.history.record(2)
        pad._append(
            pad.tree(1),
            [[(b"third", b"", False)]],
            lambda tree: Record.build(newest, 0, tree.root, tree.count, []),
        )
    assert icat(home, command).code == 1
    assert icat(home, "pin", "--replace", "--yes").code == 1


def test_a_loss_record_cannot_drop_the_pinned_snapshot(home, backup):
    backup()
    with Origin.open(Home(home)) as origin:
        origin.pad.seal(0, [LossNote(1, "forged")])
    assert "declares that snapshot lost" in icat(home, "verify").out


def test_an_emptied_home_is_not_taken_for_a_new_one(home, tmp_path, outside, backup):
    backup()
    shutil.rmtree(home)
    assert icat(home, "verify").code == 1
    assert icat(home, "register", write_bag(tmp_path, "maps")).code == 1
    assert concerns(home)["catalog_damaged"].level == "damage"


def test_replacing_asks_and_is_the_way_back(home, outside, backup, monkeypatch):
    put_back(backup(), home)
    assert icat(home, "verify").code == 1
    monkeypatch.setattr("sys.stdin", io.StringIO("n\n"))
    refused = icat(home, "pin", "--replace")
    assert (refused.code, load_pin(Home(home)).token.number) == (2, 2)
    assert "given up" in refused.err
    assert icat(home, "pin", "--replace", "--yes", "--json").json["snapshot"] == 1
    assert "token_contradicted" not in concerns(home)
    assert icat(home, "verify", "--json").json["result"] == "ok"


def test_a_catalog_that_is_known_to_contradict_a_token_is_not_pinned(home):
    add(home, b"first")
    assert icat(home, "verify", "--expect", f"5:{'0' * 64}").code == 1
    assert icat(home, "pin").code == 1
    assert load_pin(Home(home)) is None


def test_the_pin_says_how_old_it_is_and_what_it_leaves_out(home, outside, backup):
    backup()
    assert icat(home, "verify", "--json").json["warnings"] == []
    add(home, b"third")
    assert "not the 1 snapshot since" in icat(home, "verify").out
    found = concerns(home, time.time() + 3 * DAY)
    assert not {"not_witnessed", "configuration_in_home"} & set(found)
    assert found["only_pinned"].level == "notice"
    assert "3 days old" in found["only_pinned"].detail
    assert icat(home, "status", "--json").json["pin"]["uncovered"] == 1


def test_a_pin_in_the_home_is_a_concern_and_confirms_nothing(home, backup):
    backup()
    assert "ICAT_CONFIG" in icat(home, "pin").out
    assert icat(home, "verify", "--json").json["result"] == "unwitnessed"
    assert_concern(home, "configuration_in_home", "notice", "ICAT_CONFIG")


def test_a_link_into_the_home_is_not_outside(home, tmp_path, monkeypatch):
    (home / "etc").mkdir(parents=True)
    (tmp_path / "etc").symlink_to(home / "etc")
    monkeypatch.setenv("ICAT_CONFIG", str(tmp_path / "etc/icat.toml"))
    assert configuration_concern(Home(home))


@pytest.mark.parametrize("text", ["", "{}", json.dumps({"pinned": "2:beef", "time": 1})])
def test_a_malformed_pin_is_never_taken_for_none(home, backup, text):
    backup()
    pin_file(Home(home)).write_text(text)
    assert [icat(home, command).code for command in ("verify", "seal", "pin")] == [2, 2, 2]
    assert "state_unreadable" in concerns(home)
    assert icat(home, "pin", "--replace", "--yes").code == 0
    assert icat(home, "verify").code == 0


def test_a_process_replays_each_snapshot_once(home, backup):
    backup()
    add(home, b"third")
    pin_module._replayed.clear()
    steps = []
    with Origin.open(Home(home)) as origin:
        for _ in range(2):
            origin.verify(progress=lambda done, total: steps.append((done, total)))
    assert steps == [(1, 1)]


def test_a_process_replays_again_what_was_replaced_since(home, backup, tmp_path):
    backup()
    shutil.copytree(home, tmp_path / "pinned")
    add(home, b"third")
    assert icat(home, "verify").code == 0
    put_back(tmp_path / "pinned", home)
    with Origin.open(Home(home)) as origin:
        append_forgery(origin.pad, [(b"third", b"forged", False)])
        origin.pad.write([(b"fourth", b"", False)])
        origin.pad.seal(time.time())
    assert icat(home, "verify").code == 1


def test_the_demo_catches_both_and_leaves_nothing_behind(tmp_path):
    (tmp_path / "temporary").mkdir()
    env = {"TMPDIR": str(tmp_path / "temporary"), "ICAT_CONFIG": str(tmp_path / "absent.toml")}
    demo = real.icat(tmp_path / "home", "demo", "--alone", env=env)
    assert demo.code == 0, demo
    assert demo.out.count("TAMPERED: The catalog does not extend the pinned token") == 2
    assert "changed:    data/1974-03.txt\n" in demo.out
    assert list(tmp_path.rglob("*")) == [tmp_path / "temporary"]


def test_a_pin_does_not_stand_in_the_way_of_recovering_a_lost_home(tmp_path, monkeypatch):
    office = Office(tmp_path)
    network = office.join_peers(monkeypatch)
    office.add("maps")
    token = office.ask("pin")["token"]
    shutil.rmtree(office.home.catalog)
    office.home.started_mark.unlink()
    (tmp_path / "clara.card").write_bytes(card_bytes(card_of(tmp_path / "clara")))
    office.run("peer", "add", tmp_path / "clara.card", "--role", "verifier")
    recover(office.home, environment=network.environment)
    assert office.ask("verify")["token"] == token
