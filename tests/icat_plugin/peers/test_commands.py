"""`icat peer`, the jobs, and a site without peers."""

import io
import json
import stat
import subprocess
import sys
import time

import pytest

from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.times import DAY
from icat_plugin.peers.identity.roster import load_roster
from icat_plugin.peers.identity.site import check_url, key_file, set_up_site
from tasks.alerts.look import site_standing
from tasks.engine.queueing import enqueue
from tests.icat_plugin.peers.acts import flip, held_folder, publish_unchecked
from tests.support import command
from tests.support.pads import append_forgery
from tests.support.servers import run_jobs
from tests.support.standing import alerted


@pytest.fixture
def card(icat, tmp_path):
    icat(tmp_path / "library", "init", "--name", "Bibliothèque", "--url", "https://icat.example/")
    (tmp_path / "card").write_text(icat(tmp_path / "library", "peer", "card").out)
    return tmp_path / "card"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_card_is_added_listed_and_removed(icat, tmp_path, card, encoding):
    home = tmp_path / "home"
    card.write_bytes(card.read_text().replace("\n", "\r\n").encode(encoding))
    assert icat(home, "peer", "add", card, "--role", "preserver").code == 0
    assert icat(home, "peer", "accept", card, "--role", "verifier").code == 0
    assert not (home / "catalog").exists()
    listed = icat(home, "peer", "list", "--json").json
    assert [(p["name"], p["url"], p["role"]) for p in listed["peers"]] == [
        ("Bibliothèque", "https://icat.example", "preserver")
    ]
    assert [(o["role"], o["snapshot"]) for o in listed["origins"]] == [("verifier", None)]
    assert [icat(home, "peer", "remove", "Bibliothèque").code for _ in range(3)] == [0, 0, 2]


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"public_key": "AAAA"}, "not a site's card"),
        ({"version": 2}, "format version 2"),
        ({"name": "bell\x07"}, "cannot be a site's name"),
        ({"url": "http://icat.example"}, "plain HTTP"),
        ({"url": None}, "has no address"),
        ({"name": "Twin"}, "same key"),
        ({"name": "home"}, "own name or key"),
    ],
)
def test_a_bad_card_is_refused(icat, tmp_path, card, change, error):
    home = tmp_path / "home"
    icat(home, "init", "--name", "home")
    icat(home, "peer", "add", card, "--role", "verifier")
    before = load_roster(Home(home))
    card.write_text(json.dumps(json.loads(card.read_text()) | change))
    refused = icat(home, "peer", "add", card, "--role", "verifier")
    assert (refused.code, load_roster(Home(home))) == (2, before)
    assert error in refused.err


@pytest.mark.parametrize(
    "url",
    ["ftp://a", "https://", "https://a:x", "https://u@a", "https://a?b", "http://127.0.0.1.a"],
)
def test_a_bad_address_is_refused(url):
    with pytest.raises(UsageError):
        check_url(url)


def test_the_roster_lies_with_the_settings(icat, tmp_path, card, monkeypatch):
    (tmp_path / "site.toml").touch()
    monkeypatch.setenv("ICAT_CONFIG", str(tmp_path / "site.toml"))
    icat(tmp_path / "home", "peer", "add", card, "--role", "verifier")
    assert "Bibliothèque" in (tmp_path / "site.peers.json").read_text()
    (tmp_path / "site.peers.json").write_text('{"pears": []}')
    assert "malformed" in icat(tmp_path / "home", "peer", "list").err


def test_setting_up_again_keeps_the_key_which_only_its_owner_can_read(tmp_path):
    home = Home(tmp_path)
    name = set_up_site(home).name
    key = key_file(home).read_bytes()
    assert set_up_site(home, url="http://localhost:1").name == name
    assert key_file(home).read_bytes() == key
    assert stat.S_IMODE(key_file(home).stat().st_mode) == 0o600


@pytest.mark.parametrize(("typed", "code"), [("", 2), ("n\n", 2), ("y\n", 0)])
def test_a_key_is_replaced_only_after_a_yes(icat, tmp_path, monkeypatch, typed, code):
    before = icat(tmp_path, "peer", "card").out
    monkeypatch.setattr(sys, "stdin", io.StringIO(typed))
    assert icat(tmp_path, "peer", "new-key").code == code
    assert (icat(tmp_path, "peer", "card").out == before) == bool(code)


def test_a_peers_administrator_is_alerted_and_shown_what_is_wrong(icat, network):
    anna = network.peers["anna"]
    with network.open() as origin:
        append_forgery(origin.pad, [(b"z", b"", False)])
        publish_unchecked(network.origin, origin.pad, network.environment)
    enqueue(anna, "watch-peers", asked_by="test")
    run_jobs(anna)
    # The network's clock is years behind the real one.
    assert set(alerted(anna)) == {"origin_replay", "origin_behind"}
    assert alerted(anna, time.time() + 20 * 60) == ["origin_silent"]
    listed = icat(anna, "peer", "list").out
    assert "witnessed snapshot 3, preserved snapshot 2 (1 behind)" in listed
    assert "Snapshot 3 of origin failed its replay" in listed
    assert icat(anna, "doctor").code == 1


def test_a_peer_that_stays_away_raises_an_alert_until_it_is_back(network):
    network.now = time.time()
    with network.without("clara"):
        network.seal()
    assert alerted(network.origin) == []
    assert alerted(network.origin, network.now + DAY) == ["peer_failing"]
    network.seal()
    assert "peer_failing" not in [one.code for one in site_standing(network.origin).concerns]


def test_a_scrub_says_what_it_mended(icat, network):
    flip(held_folder(network, "anna") / "changes" / f"{1:012}")
    scrubbed = icat(network.peers["anna"], "peer", "scrub")
    assert (scrubbed.code, scrubbed.out) == (
        1,
        "origin: The change set of snapshot 1 was damaged, and is mended.\n",
    )
    assert icat(network.peers["anna"], "peer", "scrub").code == 0


def test_a_site_without_peers_loads_no_cryptography_and_no_http(tmp_path):
    program = (
        "import sys; from icat_plugin import Catalog; c = Catalog.create(sys.argv[1]);"
        "c.put('a', b''); c.seal(); c.verify(); from icat_admin.cli import main;"
        "main(['--home', sys.argv[1], 'status']); main(['--home', sys.argv[1], 'audit']);"
        "print('loaded:', *sorted({'httpx', 'cryptography'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", program, tmp_path], capture_output=True, text=True)
    assert done.stdout.endswith("loaded:\n"), done.stdout + done.stderr


def test_the_demo_catches_its_forgery_and_leaves_nothing_behind(tmp_path):
    (tmp_path / "temporary").mkdir()
    env = {"TMPDIR": str(tmp_path / "temporary"), "ICAT_CONFIG": str(tmp_path / "absent.toml")}
    demo = command.icat(tmp_path / "home", "demo", env=env)
    assert demo.code == 0, demo.out + demo.err
    for line in ("council-minutes is valid", "TAMPERED", "Recovered", "data/1974-03.txt\n"):
        assert line in demo.out
    assert list(tmp_path.rglob("*")) == [tmp_path / "temporary"]
