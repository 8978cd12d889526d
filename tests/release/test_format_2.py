"""What release 0.2 newly stored opens whole. Never change this file or its archive.

It uses only what is public, so that it can stay as it is while the code behind it changes.
make_format_2.py says what the archive holds.
"""

import csv
import json
import shutil
import tarfile
from pathlib import Path

import pytest

from tests.release.test_format_1 import as_far_as
from tests.release.test_upgrade import page_for
from tests.support.command import icat_here
from tests.support.servers import Server, finished

TOKENS = {
    "archive": "14:9748957cc87d48af2e07be19c327e430ab9f0b15e86da5620f08361de695cbd9",
    "lone": "3:4ee00adbf1444ffdd92b9b4130056bfbdf3e963a7202c00f0be96d290f3a92c2",
}
STAMP = (TOKENS["archive"], "2026-12-25T12:23:11Z")


class Stored:
    def __init__(self, folder):
        with tarfile.open(Path(__file__).with_name("format-2.tar.gz")) as archive:
            archive.extractall(folder, filter="data")
        self.folder = folder / "format-2"
        self.home, self.stores = self.folder / "archive", self.folder / "stores"
        self.facts = json.loads((self.folder / "facts.json").read_text())

    def ask(self, *arguments, site="archive", code=0):
        done = icat_here(self.folder / site, *arguments, "--json")
        assert done.code == code, done
        return done.json

    def concerns(self, site="archive"):
        return {concern["code"] for concern in self.ask("status", site=site)["concerns"]}

    def assert_same_answers(self, site):
        for question, recorded in self.facts[site]["answers"]:
            assert as_far_as(recorded, self.ask(*question, site=site)) == recorded, question


@pytest.fixture
def stored(tmp_path):
    return Stored(tmp_path)


@pytest.fixture
def with_peer(stored):
    """The stored preserver serves its stored home, at a new address."""
    with Server(stored.folder / "library", "--no-worker") as server:
        card = stored.folder / "library.card"
        card.write_text(json.dumps(json.loads(card.read_text()) | {"url": server.url}))
        stored.ask("peer", "add", card, "--role", "preserver")
        yield stored


def test_the_partitioned_home_gives_the_same_answers(stored):
    assert len(stored.facts["archive"]["answers"]) == 9
    stored.assert_same_answers("archive")
    status = stored.ask("status")
    assert status["token"] == status["pin"]["token"] == TOKENS["archive"]
    assert status["results"] == {"damaged": 1, "never": 1, "ok": 5}
    assert {"package_damaged", "short_of_copies", "bag_unregistered"} <= stored.concerns()
    kinds = [event["kind"] for event in stored.ask("history", "letters")["events"]]
    assert kinds == ["registered", "copy", "copy", "copy", "withdrawn", "repaired"]
    [mark] = stored.ask("history", "box-12")["marks"]
    assert (mark["kind"], mark["explanation"]) == ("mets", "The page was scanned again")
    for text, package in (("MS 21", "letters"), ("quay.tif", "maps")):
        assert [one["id"] for one in stored.ask("find", text)["matches"]] == [package]
    jobs = [(job["id"], job["kind"], job["state"]) for job in stored.ask("jobs")["jobs"]]
    assert jobs == [(2, "audit", "queued"), (1, "send-message", "queued")]


@pytest.mark.parametrize(("package", "store"), [("letters", "vault"), ("box-12", "scans")])
def test_the_evidence_holds(stored, package, store):
    evidence = stored.folder / f"evidence-{package}"
    assert json.loads((evidence / "data/package.json").read_text())["format"] == 2
    options = [evidence, "--expect", TOKENS["archive"], "--bag", stored.stores / store / package]
    options += ["--card", stored.folder / "library.card"]
    root = stored.folder / "timestamp-root.pem"
    checked = stored.ask("check-proof", *options, "--timestamp-root", root, site="nobody")
    assert (checked["result"], checked["id"]) == ("ok", package)
    assert [(one["token"], one["time"]) for one in checked["timestamps"]] == [STAMP]


def test_the_catalog_the_audit_log_and_the_timestamps_are_whole(with_peer, tmp_path):
    verified = with_peer.ask("verify", "--deep", "--expect", TOKENS["archive"])
    assert verified["result"] == "ok"
    assert verified["snapshot"] == verified["witnessed"] == verified["preserved"] == 14
    with_peer.ask("report", "--format", "csv", "--output", tmp_path / "report.csv")
    rows = list(csv.DictReader((tmp_path / "report.csv").read_text("utf-8-sig").splitlines()))
    found = [(row["record"], row["result"]) for row in rows]
    assert (found.count(("check", "ok")), found.count(("check", "damaged"))) == (7, 3)
    assert ("log", "agrees") in found
    with_peer.ask("prove", "maps", "--output", tmp_path / "evidence")
    root = with_peer.folder / "timestamp-root.pem"
    options = ("--expect", TOKENS["archive"], "--timestamp-root", root)
    checked = with_peer.ask("check-proof", tmp_path / "evidence", *options)
    assert [(one["token"], one["time"]) for one in checked["timestamps"]] == [STAMP]


def test_the_site_goes_on_working(with_peer):
    stores = with_peer.stores
    shutil.copy(stores / "vault/letters/data/café.txt", stores / "mirror/letters-copy/data")
    with_peer.ask("move", f"{with_peer.facts['folder']}/stores", stores)
    tape = f"volume:T1:{with_peer.facts['folder']}/stores/tape/letters.tar"
    with_peer.ask("move", tape, f"volume:T1:{stores}/tape/letters.tar")
    audited = with_peer.ask("audit", "--deep")["packages"]
    audited += with_peer.ask("audit", "--store", "tape", "--volume", "T1")["packages"]
    assert [copy["result"] for copy in audited] == ["ok"] * 7
    with Server(with_peer.home) as server:
        assert "Asked for an audit of maps" in page_for(server, "keeper", "/actions")
        assert finished(with_peer.home, with_peer.facts["archive"]["queued job"]).state == "done"


def test_the_preserver_gives_the_partitioned_catalog_back(with_peer):
    with_peer.ask("peer", "scrub", site="library")
    shutil.rmtree(with_peer.home / "catalog")
    assert with_peer.ask("recover", "--yes")["token"] == TOKENS["archive"]
    with_peer.assert_same_answers("archive")


def test_the_bucket_vouches_for_the_catalog_and_gives_it_back(stored, s3):
    """The stored objects go into a new server, and the list of buckets gets its address."""
    s3.client.create_bucket(Bucket="frozen-vault", ObjectLockEnabledForBucket=True)
    rule = {"DefaultRetention": {"Mode": "COMPLIANCE", "Days": 365}}
    lock = {"ObjectLockEnabled": "Enabled", "Rule": rule}
    s3.client.put_object_lock_configuration(Bucket="frozen-vault", ObjectLockConfiguration=lock)
    for key, content in json.loads((stored.folder / "bucket.json").read_text()).items():
        s3.client.put_object(Bucket="frozen-vault", Key=key, Body=bytes.fromhex(content))
    s3.client.create_bucket(Bucket="frozen-store")
    s3.upload(stored.folder / "in-s3/diary", "frozen-store", "bags/diary")
    file = stored.folder / "lone/icat.buckets.json"
    listed = json.loads(file.read_text())
    listed["buckets"][0]["location"]["endpoint"] = s3.endpoint
    file.write_text(json.dumps(listed))

    stored.assert_same_answers("lone")
    assert {"token_contradicted", "results_lost"} <= stored.concerns("lone")
    source = ("--bucket", "s3://frozen-vault/icat", "--endpoint", s3.endpoint)
    card = stored.folder / "lone.card"
    recovered = stored.ask("recover", *source, "--card", card, "--yes", site="new machine")
    assert recovered["token"] == TOKENS["lone"]
    [bucket] = stored.ask("verify", "--deep", "--expect", TOKENS["lone"], site="lone")["buckets"]
    assert (bucket["address"], bucket["snapshot"]) == ("s3://frozen-vault/icat", 3)
    [copy] = stored.ask("audit", "diary", site="lone")["packages"]
    assert (copy["place"], copy["result"]) == ("s3://frozen-store/bags/diary", "ok")
