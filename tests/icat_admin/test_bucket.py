"""A site with a bucket and no peer, through its commands, on a server with real locks."""

import contextlib
import io
import shutil
import time

import pytest

from icat_admin.cli import main
from icat_plugin.base.s3 import S3Error
from icat_plugin.base.times import DAY
from icat_plugin.buckets.settings import Location
from icat_plugin.buckets.store import S3Bucket
from icat_plugin.peers.protocol.environment import REAL
from tests.support.command import Run
from tests.support.mail import Mailbox
from tests.support.s3 import READER_KEY, SeaweedFS, use_dummy_environment
from tests.support.standing import get
from tests.tasks.standing.test_cases import Archive


class Site:
    def __init__(self, folder, server, monkeypatch):
        self.folder, self.server, self._monkeypatch = folder, server, monkeypatch
        self.name = server.new_bucket(days=10)
        self.address = f"s3://{self.name}/icat"
        self.move_in("first")

    def move_in(self, machine):
        self.home, self.settings = self.folder / machine, self.folder / f"{machine}-etc/icat.toml"
        self.settings.parent.mkdir()
        self.settings.touch()
        self._monkeypatch.setenv("ICAT_CONFIG", str(self.settings))

    def run(self, *arguments, code=0):
        REAL.remembered.clear()
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            run = Run(main(["--home", str(self.home), *map(str, arguments)]), "", "")
        run.out, run.err = out.getvalue(), err.getvalue()
        assert run.code == code, run
        return run

    def add(self, *options, role="preserver", address=None, code=0):
        return self.run(
            "bucket", "add", address or self.address, "--role", role, *options, code=code
        )

    def register(self, name, text):
        folder = self.folder / "store" / name
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "letter.txt").write_text(text)
        return self.run("register", "--folder", folder, "--json").json["token"]

    def versions(self, prefix=""):
        return self.server.client.list_object_versions(Bucket=self.name, Prefix=prefix)["Versions"]

    def vandalise(self):
        for key in {version["Key"] for version in self.versions()}:
            self.server.client.put_object(Bucket=self.name, Key=key, Body=b"overwritten")
            self.server.client.delete_object(Bucket=self.name, Key=key)
        assert not self.server.keys(self.name)


@pytest.fixture
def site(s3, tmp_path, monkeypatch):
    return Site(tmp_path, s3, monkeypatch)


def test_forgery_rollback_and_deletion_are_found_and_undone_despite_vandalism(site, monkeypatch):
    site.register("one", "first")
    site.add("--yes")
    older = shutil.copytree(site.home, site.folder / "older")
    token = site.register("two", "second")
    assert "is held in the locked bucket" in site.run("verify").out
    site.vandalise()

    def roll_back():
        shutil.rmtree(site.home)
        shutil.copytree(older, site.home)

    def forge():
        roll_back()
        with monkeypatch.context() as intruder:
            intruder.delenv("ICAT_CONFIG")
            site.register("two", "forged")

    for attack in (roll_back, lambda: shutil.rmtree(site.home), forge):
        attack()
        assert site.run("verify", "--json", code=1).json["result"] == "tampered"
        site.run("audit", code=1)
        assert site.run("status", "--check", "--json", code=1).json["standing"] == "damage"
        assert site.run("recover", "--yes", "--json").json["token"] == token
        assert site.run("verify", "--deep", "--json").json["result"] == "ok"
    assert "letter.txt" in site.run("audit", code=1).out


@pytest.mark.parametrize("partitions", [1, 4])
def test_a_new_machine_needs_only_the_bucket_and_the_card(site, partitions):
    site.run("init", "--partitions", partitions)
    site.add("--yes")
    token = site.register("one", "first")
    card = site.folder / "card.txt"
    card.write_text(site.run("peer", "card").out)
    site.vandalise()
    site.move_in("second")
    assert "icat recover --bucket" in site.add("--yes", code=2).err
    assert "--card" in site.run("recover", "--bucket", site.address, code=2).err
    options = ("--bucket", site.address, "--card", card, "--endpoint", site.server.endpoint)
    assert site.run("recover", *options, "--yes", "--json").json["token"] == token
    site.run("audit")
    site.add("--yes")
    site.register("two", "second")
    found = site.run("verify", "--deep", "--json").json
    assert (found["result"], found["warnings"]) == ("ok", [])


def test_only_a_bucket_with_a_compliance_lock_is_enrolled(site, monkeypatch):
    for options in ({}, {"is_locked": True}, {"mode": "GOVERNANCE", "days": 10}):
        address = f"s3://{site.server.new_bucket(**options)}/icat"
        assert "COMPLIANCE" in site.add("--yes", address=address, code=2).err
    assert "Plain HTTP" in site.add("--endpoint", "http://s3.example", code=2).err
    site.add(address=f"{site.address}/../other", code=2)
    monkeypatch.setattr("sys.stdin", io.StringIO("n\n"))
    assert "nobody can erase those names" in site.add(code=2).err
    assert site.run("bucket", "list", "--json").json == {"buckets": []}
    assert [one["Key"].split("/")[1] for one in site.versions()] == ["probe"]


def test_a_verifier_is_given_no_names_and_its_server_cannot_be_swapped(site, monkeypatch):
    site.add(role="verifier")
    site.register("one", "first")
    assert {one["Size"] for one in site.versions()} == {0}
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"{site.server.endpoint}/elsewhere")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", READER_KEY)
    assert site.run("verify", "--json").json["result"] == "ok"
    site.run("bucket", "remove", site.address)
    assert site.run("verify", "--json").json["result"] == "unwitnessed"


def test_extending_renews_every_lock_that_the_catalog_needs(site):
    site.add("--yes")
    site.register("one", "first")
    [bucket] = site.run("bucket", "extend", "--days", 30, "--json").json["buckets"]
    assert min(bucket["held_until"], bucket["restorable_until"]) > time.time() + 29 * DAY
    for version in [
        *site.versions("icat/s/"),
        max(site.versions("icat/t/"), key=lambda v: v["Key"]),
    ]:
        which = {"Bucket": site.name, "Key": version["Key"], "VersionId": version["VersionId"]}
        lock = site.server.client.get_object_retention(**which)["Retention"]
        assert lock["RetainUntilDate"].timestamp() > time.time() + 29 * DAY


def test_a_listing_is_whole_or_fails_whatever_junk_and_delete_markers_there_are(site):
    folder, rest = f"t/{'a' * 16}/", f"-{'b' * 64}-{'c' * 128}"
    names = {f"{folder}0000000{n}/{m}{rest}" for n in range(4) for m in ("07", "50")}

    def plant(planted):
        for name in planted:
            site.server.client.put_object(Bucket=site.name, Key=f"icat/{name}", Body=b"")
            site.server.client.delete_object(Bucket=site.name, Key=f"icat/{name}")

    def assert_whole(page):
        store = S3Bucket(Location(site.address, site.server.endpoint))
        event = "provide-client-params.s3.ListObjectVersions"
        store._client.meta.events.register(event, lambda params, **_: params.update(MaxKeys=page))
        for after in ("", f"{folder}00000001/50"):
            listed = {one.name for one in store.versions(folder, after) if not one.is_marker}
            assert listed & names == {name for name in names if name > after}

    plant(names)
    assert_whole(page=3)
    plant(folder + name for name in ("00000002/07/x", "00000002/07/y", "00000002.x", "z/y"))
    assert_whole(page=1000)
    with pytest.raises(S3Error, match="from being listed whole"):
        assert_whole(page=2)


def test_a_healthy_site_with_no_peer_is_well(site, monkeypatch):
    with Mailbox() as mailbox:
        for name, value in mailbox.env.items():
            monkeypatch.setenv(name, str(value))
        archive = Archive(site.folder, mailbox)
        site.home = archive.home.path
        archive.begin()
        site.add("--yes")
        with archive.serving():
            archive.await_well()
            assert "All is well" in site.run("status").out
        assert f"<bdi>{site.address}</bdi>" in get(archive.home, "/recovery").text


def test_with_the_server_stopped_nothing_passes_and_nothing_is_lost(tmp_path, monkeypatch):
    with SeaweedFS(tmp_path / "server") as server:
        use_dummy_environment(monkeypatch, server.endpoint)
        site = Site(tmp_path, server, monkeypatch)
        site.add("--yes")
        token = site.register("one", "first")
    assert site.run("verify", "--json", code=3).json["result"] == "inconclusive"
    assert site.run("seal", "--json", code=3).json["token"] == token
    site.run("recover", "--yes", code=3)
