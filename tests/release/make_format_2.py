"""Record what release 0.2 newly stores: python -m tests.release.make_format_2 FOLDER NAME

FOLDER is a new folder whose path ends up in the catalogs, so choose a neutral one. This writes
NAME.tar.gz beside this file. Its keys and its password protect nothing.

The site `archive` has partitions, a preserver, a pin, timestamps, and each new kind of package and
event. The site `lone` has one tree, a locked bucket, a store in S3 and a Storage Service.
"""

import hashlib
import json
import os
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

import tasks
from icat_plugin.base.home import Home
from icat_plugin.jobs.actions import record_action
from tasks.kinds.standing import watch_once
from tests.support import aips
from tests.support.bags import bag_called, make_bag, payload, write_bag, write_tree
from tests.support.command import icat, icat_here
from tests.support.s3 import SeaweedFS
from tests.support.servers import Server, wait_for
from tests.support.storage_service import StorageService
from tests.support.timestamps import Authority

PASSWORD = "an example password"
ARCHIVE_SETTINGS = """\
version = 1

[schedule]
enabled = false

[paths]
audit_log = "../audit-log"

[copies]
minimum = 2

[[stores]]
name = "vault"
path = "../stores/vault"

[[stores]]
name = "mirror"
path = "../stores/mirror"
repair = true

[[stores]]
name = "scans"
path = "../stores/scans"
folders = true
ignore = ["Thumbs.db"]

[[stores]]
name = "tape"
path = "../stores/tape"
offline = true
"""
LONE_SETTINGS = """\
version = 1

[schedule]
enabled = false

[[stores]]
name = "cloud"
path = "s3://frozen-store/bags"
"""


class Site:
    def __init__(self, home, settings="", *options):
        self.home, self.folder = home, home.parent
        self.run("init", "--name", home.name, *options)
        if settings:
            (home / "icat.toml").write_text(settings)
        self.card = self.folder / f"{home.name}.card"
        self.card.write_text(self.run("peer", "card").out)

    def run(self, *arguments, code=0):
        done = icat_here(self.home, *arguments)
        assert done.code == code, done
        return done

    def ask(self, *arguments):
        return self.run(*arguments, "--json").json

    def facts(self):
        """The token, and the answers that depend neither on the date nor on where the home lies."""
        ids = [package["id"] for package in self.ask("list")["packages"]]
        questions = [["list"], *([command, one] for command in ("list", "history") for one in ids)]
        answers = [[question, self.ask(*question)] for question in questions]
        return {"token": self.ask("status")["token"], "answers": answers}


def live_through_the_new_events(site):
    vault, mirror, scans, tape = (
        site.folder / "stores" / name for name in ("vault", "mirror", "scans", "tape")
    )
    letters = make_bag(payload("1921.txt", "café.txt"), info="External-Identifier: MS 21\n")
    maps = bag_called("maps", payload("harbour.tif"))
    places = [write_bag(vault, "letters", letters), write_bag(mirror, "letters-copy", letters)]
    places += [write_bag(vault, "maps", maps, "zip"), write_bag(mirror, "maps", maps, "tar.gz")]
    whole = write_bag(vault, "minutes", bag_called("minutes", payload("march.txt")), "tar")
    whole.with_suffix(".tar.aa").write_bytes(whole.read_bytes()[:4096])
    whole.with_suffix(".tar.ab").write_bytes(whole.read_bytes()[4096:])
    whole.unlink()
    for place in (*places, whole.with_suffix(".tar.aa")):
        site.run("register", place)
    site.run("register", write_bag(tape, "letters", letters, "tar"), "--volume", "T1")
    linked = shutil.copytree(vault / "letters", vault / "linked", copy_function=os.link)
    site.run("register", linked)
    site.run("withdraw", "letters", "--at", linked, "--reason", "Only links", "--yes")
    shutil.rmtree(linked)
    site.run("register", (vault / "maps.zip").rename(vault / "charts.zip"))

    sums = f"{hashlib.md5(b'Another page').hexdigest()}  page.tif\n".encode()
    box = {"page.tif": b"A page", "MD5SUMS": sums, "Thumbs.db": b"Clutter"}
    site.run("register", write_tree(scans / "box-12", box), code=1)
    site.run("explain", "box-12", "--mark", "mets", "--reason", "The page was scanned again")

    (places[1] / "data/1921.txt").write_text("Rot")
    site.run("audit", "letters", code=1)
    site.run("repair", "letters", "--yes")
    maps = bag_called("maps", payload("harbour.tif", "quay.tif"))
    write_bag(vault, "charts", maps, "zip")
    write_bag(mirror, "maps", maps, "tar.gz")
    site.run("accept", "maps", "--reason", "A new sheet", "--yes")
    (places[1] / "data/café.txt").write_text("More rot")
    write_bag(vault, "unregistered", bag_called("unregistered"))
    site.run("audit", code=1)


def make_archive(folder, scratch):
    site = Site(folder / "archive", ARCHIVE_SETTINGS, "--partitions", 3)
    server = Server(folder / "library")
    library = Site(folder / "library", "", "--url", server.url)
    library.run("peer", "accept", site.card, "--role", "preserver")
    site.run("peer", "add", library.card, "--role", "preserver")

    def is_preserved():
        site.run("seal")
        verified = site.ask("verify")
        return verified["preserved"] == verified["snapshot"]

    with server, Authority(scratch / "authority") as authority:
        root = shutil.copy(authority.root, folder / "timestamp-root.pem")
        stamping = {"ICAT_TIMESTAMPS_URL": authority.url, "ICAT_TIMESTAMPS_CA_FILE": str(root)}
        live_through_the_new_events(site)
        wait_for(is_preserved, "the preserver")
        site.run("pin")
        with mock.patch.dict(os.environ, stamping):
            site.run("timestamp")
            for name in ("letters", "box-12"):
                site.run("prove", name, "--output", folder / f"evidence-{name}")
        watch_once(Home(site.home))
    login = ("login", "add", "keeper", "--role", "administrator")
    assert icat(site.home, *login, typed=PASSWORD).code == 0
    job = tasks.on_fixity_check("maps", site.home)
    record_action(Home(site.home), "keeper", "Asked for an audit of maps", job)
    return site.facts() | {"queued job": job}


def make_lone(folder, scratch, s3):
    site = Site(folder / "lone", LONE_SETTINGS)
    s3.client.create_bucket(Bucket="frozen-store")
    s3.client.create_bucket(Bucket="frozen-vault", ObjectLockEnabledForBucket=True)
    rule = {"DefaultRetention": {"Mode": "COMPLIANCE", "Days": 365}}
    lock = {"ObjectLockEnabled": "Enabled", "Rule": rule}
    s3.client.put_object_lock_configuration(Bucket="frozen-vault", ObjectLockConfiguration=lock)
    diary = write_bag(folder / "in-s3", "diary", bag_called("diary", payload("1930.txt")))
    site.run("register", s3.upload(diary, "frozen-store", "bags/diary"))
    address = ("s3://frozen-vault/icat", "--endpoint", s3.endpoint)
    site.run("bucket", "add", *address, "--role", "preserver", "--yes")

    with StorageService() as service, mock.patch.dict(os.environ, service.env):
        for name, status in (("stored", "UPLOADED"), ("half stored", "STAGING")):
            service.store(aips.write_aip(scratch, aips.new_uuid(name)), status=status)
        site.run("archivematica", "sync")

    # An audit log that is put back loses a run, and a token that is not the catalog's is damage.
    shutil.copytree(site.home / "audit", scratch / "audit")
    site.run("audit", "diary")
    site.run("seal")
    shutil.rmtree(site.home / "audit")
    shutil.copytree(scratch / "audit", site.home / "audit")
    watch_once(Home(site.home))
    facts = site.facts()
    site.run("verify", "--expect", f"1:{'0' * 64}", code=1)
    objects = {key: s3.content("frozen-vault", key).hex() for key in s3.keys("frozen-vault")}
    (folder / "bucket.json").write_text(json.dumps(objects, indent=1))
    return facts


def make(folder, scratch):
    facts = {"folder": str(folder), "password": PASSWORD, "archive": make_archive(folder, scratch)}
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    with SeaweedFS(scratch / "s3") as s3, mock.patch.dict(os.environ, s3.environment):
        facts["lone"] = make_lone(folder, scratch, s3)
    (folder / "facts.json").write_text(json.dumps(facts, indent=1))


if __name__ == "__main__":
    folder, name = Path(sys.argv[1]).resolve(), sys.argv[2]
    folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        make(folder, Path(scratch))
    with tarfile.open(Path(__file__).with_name(f"{name}.tar.gz"), "x:gz") as archive:
        archive.add(folder, name)
