"""Record what this release stores: python -m tests.release.make_fixtures FOLDER NAME

FOLDER is a new folder whose path ends up in the catalog, so choose a neutral one. This writes
NAME.tar.gz beside this file. Its keys and its password protect nothing.
"""

import json
import shutil
import sys
import tarfile
from pathlib import Path

import tasks
from icat_plugin import Catalog
from tests.support.bags import make_bag, payload, write_bag
from tests.support.command import icat
from tests.support.servers import Server, finished, run_jobs, running, wait_for

PEERS = {"library": "preserver", "museum": "verifier", "university": "verifier"}
PASSWORD = "an example password"
SETTINGS = """\
version = 1

[schedule]
enabled = false

[[stores]]
name = "vault"
path = "../store"
interval = "30 days"
"""


class Sites:
    def __init__(self, folder):
        self.folder, self.home, self.store = folder, folder / "archive", folder / "store"
        self.servers = {name: Server(folder / name) for name in PEERS}

    def run(self, *arguments, site="archive", code=0, typed=""):
        done = icat(self.folder / site, *arguments, typed=typed)
        assert done.code == code, done
        return done

    def card(self, site):
        file = self.folder / f"{site}.card"
        file.write_text(self.run("peer", "card", site=site).out)
        return file

    def introduce(self):
        for name, role in PEERS.items():
            self.run("peer", "accept", self.card("archive"), "--role", role, site=name)
            self.run("peer", "add", self.card(name), "--role", role)

    def write(self, name, *files, container="directory", **options):
        return write_bag(self.store, name, make_bag(payload(*files), **options), container)

    def seal_until_preserved(self):
        def is_preserved():
            self.run("seal")
            verified = self.run("verify", "--json").json
            return verified["preserved"] == verified["snapshot"]

        wait_for(is_preserved, "the preserver")


def live_through_every_event(sites):
    letters = sites.write("letters", "1921.txt", "café.txt", algorithms=("md5", "sha512"))
    sites.write("maps", "harbour.tif", container="7z")
    sites.write("drafts", "first.txt", container="zip")
    sites.run("register", sites.store)
    sites.run("register", shutil.copytree(letters, sites.store / "spare" / "letters"))
    sites.run("rehash", "--algorithm", "sha3-256", "maps")
    sites.run(
        "move",
        sites.store / "maps.7z",
        shutil.move(sites.store / "maps.7z", letters.parent / "spare"),
    )
    sites.run("withdraw", "drafts", "--reason", "Superseded")
    (sites.store / "drafts.zip").unlink()
    minutes = sites.write("minutes", "march.txt")
    (minutes / "data" / "march.txt").write_text("Corrected in pencil")
    sites.run("register", minutes, "--as-found", "--reason", "It came like this")
    (minutes / "data" / "april.txt").write_text("Found later")
    sites.run("audit", code=1)
    sites.run("accept", "minutes", "--reason", "April was added")
    with Catalog.open(sites.home) as catalog:
        catalog.put("note", b"first")
        catalog.seal()
        catalog.amend("note", b", second")


def lose_a_snapshot(sites):
    sites.seal_until_preserved()
    sites.servers["library"].stop()
    photographs = sites.write("photographs", "quay.tif", container="tar.gz")
    sites.run("register", photographs)
    shutil.rmtree(sites.home / "catalog")
    sites.servers["library"].start()
    sites.run("recover", "--yes", "--accept-loss")
    sites.run("register", photographs)


def give_up_a_fork(sites):
    """A seal reaches one peer alone, and the archive is then restored from a backup."""
    sites.seal_until_preserved()
    for server in sites.servers.values():
        server.stop()
    restored = [sites.folder / name for name in ("archive", "library", "museum")]
    backups = [shutil.copytree(home, home.with_suffix(".backup")) for home in restored]
    with running(*sites.servers.values()), Catalog.open(sites.home) as catalog:
        catalog.put("abandoned", b"")
        catalog.seal()
    for home, backup in zip(restored, backups, strict=True):
        shutil.rmtree(home)
        backup.rename(home)
    for server in sites.servers.values():
        server.start()
    sites.run("peer", "acknowledge", "--yes")
    sites.run("seal")
    sites.run("peer", "leave-fork", "archive", "--yes", site="university")


def answers(sites):
    """Only those that do not depend on the date, or on where the homes lie."""
    ids = [package["id"] for package in sites.run("list", "--json").json["packages"]]
    questions = [["list"], ["list", "minutes", "--version", "1"], ["login", "list"], ["jobs"]]
    questions += [[command, name] for command in ("list", "history") for name in ids]
    return [[question, sites.run(*question, "--json").json] for question in questions]


def make(sites):
    sites.run("init", "--name", "archive")
    (sites.home / "icat.toml").write_text(SETTINGS)
    for name, server in sites.servers.items():
        sites.run("init", "--name", name, "--url", server.url, site=name)
    sites.introduce()
    with running(*sites.servers.values()):
        live_through_every_event(sites)
        lose_a_snapshot(sites)
        give_up_a_fork(sites)
        sites.run("peer", "new-key", "--yes")
        sites.introduce()
        job = tasks.on_fixity_check("maps", sites.home)
        run_jobs(sites.home)
        assert finished(sites.home, job).state == "done"
        sites.run("audit")
        sites.seal_until_preserved()
        sites.run("prove", "maps", "--output", sites.folder / "evidence")
    sites.run("login", "add", "auditor", "--role", "read-only", typed=PASSWORD)
    with Catalog.open(sites.home) as catalog:
        catalog.put("pending", b"not sealed yet")
    facts = {
        "peers": PEERS,
        "password": PASSWORD,
        "store": str(sites.store),
        "token": sites.run("status", "--json").json["token"],
        "queued job": tasks.on_fixity_check("letters", sites.home),
        "answers": answers(sites),
    }
    (sites.folder / "facts.json").write_text(json.dumps(facts, indent=1))


if __name__ == "__main__":
    folder, name = Path(sys.argv[1]).resolve(), sys.argv[2]
    (folder / "store").mkdir(parents=True)
    make(Sites(folder))
    with tarfile.open(Path(__file__).with_name(f"{name}.tar.gz"), "x:gz") as archive:
        archive.add(folder, name)
