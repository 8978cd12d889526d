"""What the first release stored opens whole. Never change this file or its archive.

It uses only what is public, so that it can stay as it is while the code behind it changes.
"""

import csv
import json
import re
import shutil
import tarfile
from pathlib import Path

import httpx
import pytest

from icat_plugin import Catalog
from tests.support.command import icat
from tests.support.servers import Server, running, wait_for


class Stored:
    def __init__(self, folder):
        with tarfile.open(Path(__file__).with_name("format-1.tar.gz")) as archive:
            archive.extractall(folder, filter="data")
        self.folder = folder / "format-1"
        self.home = self.folder / "archive"
        self.facts = json.loads((self.folder / "facts.json").read_text())

    def ask(self, *arguments, site="archive"):
        done = icat(self.folder / site, *arguments, "--json")
        assert done.code == 0, done
        return done.json


@pytest.fixture
def stored(tmp_path):
    return Stored(tmp_path)


@pytest.fixture
def with_peers(stored):
    """The stored peers serve their stored homes, at new addresses."""
    servers = {name: Server(stored.folder / name, "--no-worker") for name in stored.facts["peers"]}
    with running(*servers.values()):
        for name, role in stored.facts["peers"].items():
            card = stored.folder / f"{name}.card"
            card.write_text(json.dumps(json.loads(card.read_text()) | {"url": servers[name].url}))
            stored.ask("peer", "add", card, "--role", role)
        yield stored


def as_far_as(recorded, found):
    """A later release may add fields."""
    if isinstance(recorded, dict) and isinstance(found, dict):
        return {key: as_far_as(recorded[key], found[key]) for key in recorded if key in found}
    if isinstance(recorded, list) and isinstance(found, list) and len(recorded) == len(found):
        return list(map(as_far_as, recorded, found))
    return found


def test_the_home_gives_the_same_answers(stored):
    assert len(stored.facts["answers"]) == 14
    for question, recorded in stored.facts["answers"]:
        assert as_far_as(recorded, stored.ask(*question)) == recorded, question
    status = stored.ask("status")
    assert (status["token"], status["pending"]) == (stored.facts["token"], 1)


def test_the_evidence_holds(stored):
    checked = stored.ask(
        *("check-proof", stored.folder / "evidence", "--expect", stored.facts["token"]),
        *("--bag", stored.folder / "store/spare/maps.7z", "--card", stored.folder / "museum.card"),
        site="nobody",
    )
    assert (checked["result"], checked["id"]) == ("ok", "maps")


def test_the_catalog_and_the_audit_log_are_whole(with_peers, tmp_path):
    verified = with_peers.ask("verify", "--deep", "--expect", with_peers.facts["token"])
    assert verified["result"] == "ok"
    assert verified["snapshot"] == verified["witnessed"] == verified["preserved"]
    with_peers.ask("report", "--format", "csv", "--output", tmp_path / "report.csv")
    rows = list(csv.DictReader((tmp_path / "report.csv").read_text("utf-8-sig").splitlines()))
    found = [(row["record"], row["result"]) for row in rows]
    assert (found.count(("check", "ok")), found.count(("check", "damaged"))) == (9, 1)
    notices = [("notice", kind) for kind in ("loss", "fork", "key", "peers")]
    assert {("log", "agrees"), *notices} <= set(found)


def test_the_site_goes_on_working(with_peers):
    with_peers.ask("move", with_peers.facts["store"], with_peers.folder / "store")
    audited = with_peers.ask("audit", "--deep")
    assert [copy["result"] for copy in audited["packages"]] == ["ok"] * 5
    with Catalog.open(with_peers.home) as catalog:
        assert catalog.get("pending").value == b"not sealed yet"
        assert [part.value for part in catalog.history("note")] == [b"first", b", second"]

    def is_done():
        jobs = {job["id"]: job["state"] for job in with_peers.ask("jobs")["jobs"]}
        return jobs[with_peers.facts["queued job"]] == "done"

    with Server(with_peers.home) as server, httpx.Client(base_url=server.url) as browser:
        wait_for(is_done, "the job that was queued")
        form = dict(
            re.findall(r'"hidden" name="(\w+)" value="([^"]*)"', browser.get("/login").text)
        )
        login = {"name": "auditor", "password": with_peers.facts["password"]}
        browser.post("/login", data=form | login, headers={"Origin": server.url})
        assert "photographs" in browser.get("/packages").text


def test_the_peers_give_the_catalog_back(with_peers):
    for name in with_peers.facts["peers"]:
        with_peers.ask("peer", "scrub", site=name)
    packages = with_peers.ask("list")
    shutil.rmtree(with_peers.home / "catalog")
    assert with_peers.ask("recover", "--yes")["token"] == with_peers.facts["token"]
    assert with_peers.ask("list") == packages
