"""A site and its peer that release 0.1 was running go on after the steps of docs/upgrading.md."""

import re
import shutil

import httpx
import pytest

from tests.release import first_release
from tests.release.test_format_1 import Stored, as_far_as
from tests.support.bags import bag_called, write_bag
from tests.support.command import icat, icat_here
from tests.support.mail import Mailbox
from tests.support.servers import Server, finished, wait_for

PASSWORD = "an example password"
SETTINGS = """\
[schedule]
enabled = false

[[stores]]
name = "vault"
path = "../vault"

[alerts]
to = ["keeper@example.org"]
smtp_host = "127.0.0.1"
smtp_port = {port}
smtp_security = "none"
"""
# Runs the audit and the registration that are queued, and leaves their alerts unsent.
_RUN_JOBS = """
import sys
from icat_plugin.home import Home
from tasks.kind import Queue
from tasks.runner import Runner
for queue in (Queue.INGEST, Queue.BULK):
    Runner(Home.find(sys.argv[1])).drain(queue)
"""
_QUEUE_AUDIT = "import sys, tasks; tasks.on_fixity_check(*sys.argv[1:])"


def new(home, *arguments, code=0):
    done = icat_here(home, *arguments, "--json")
    assert done.code == code, done
    return done.json


def page_for(server, name, path):
    """A page, as someone who has just logged in sees it."""
    with httpx.Client(base_url=server.url, timeout=120, trust_env=False) as browser:
        hidden = re.findall(r'"hidden" name="(\w+)" value="([^"]*)"', browser.get("/login").text)
        form = dict(hidden) | {"name": name, "password": PASSWORD}
        browser.post("/login", data=form, headers={"Origin": server.url})
        return browser.get(path).raise_for_status().text


def test_a_site_and_its_peer_lose_nothing(tmp_path):
    if not first_release.is_in_history():
        pytest.skip("this checkout lacks the commit of release 0.1")
    installed = first_release.install(tmp_path / "release")
    first = {"PYTHONPATH": str(installed)}
    site, peer, vault = tmp_path / "site", tmp_path / "peer", tmp_path / "vault"
    mail, old_peer = Mailbox("none"), Server(peer, env=first)

    def old(home, *arguments, typed=""):
        done = icat(home, *arguments, env=first, typed=typed)
        assert done.code == 0, done
        return done

    assert old(site, "--version").out == "icat, version 0.1.0\n"
    old(site, "init", "--name", "site")
    old(peer, "init", "--name", "peer", "--url", old_peer.url)
    (site / "icat.toml").write_text(SETTINGS.format(port=mail.env["ICAT_ALERTS_SMTP_PORT"]))
    (peer / "icat.toml").write_text("[schedule]\nenabled = false\n")
    for home, verb, other in ((peer, "accept", site), (site, "add", peer)):
        card = tmp_path / f"{other.name}.card"
        card.write_text(old(other, "peer", "card").out)
        old(home, "peer", verb, card, "--role", "preserver")
        old(home, "login", "add", "keeper", "--role", "administrator", typed=PASSWORD)
    bags = {name: write_bag(vault, name, bag_called(name)) for name in ("letters", "maps")}
    own = write_bag(tmp_path / "stacks", "diary", bag_called("diary"))

    def is_preserved():
        old(site, "seal")
        verified = old(site, "verify", "--json").json
        return verified["preserved"] == verified["snapshot"]

    with old_peer:
        old(site, "register", vault)
        (bags["maps"] / "data/letter.txt").write_text("Rot")
        invalid = write_bag(tmp_path / "deposits", "invalid", bag_called("invalid"))
        (invalid / "data/letter.txt").unlink()
        old(site, "register", "--queue", invalid)
        first_release.python(installed, "-c", _QUEUE_AUDIT, "maps", site)
        first_release.python(installed, "-c", _RUN_JOBS, site)
        wait_for(is_preserved, "the preserver")
    old(site, "register", "--queue", write_bag(vault, "minutes", bag_called("minutes")))
    first_release.python(installed, "-c", _QUEUE_AUDIT, "letters", site)
    old(peer, "register", "--queue", own)

    token = old(site, "status", "--json").json["token"]
    questions = [(site, "list"), (site, "history", "maps"), (site, "login", "list")]
    questions += [(site, "jobs"), (peer, "jobs"), (peer, "login", "list")]
    answers = {question: old(*question, "--json").json for question in questions}
    queued = {
        home: {job["id"]: job["kind"] for job in answers[home, "jobs"]["jobs"] if is_queued(job)}
        for home in (site, peer)
    }
    assert {"register", "audit", "send-message"} <= set(queued[site].values())
    assert "register" in queued[peer].values()

    # The upgrade.
    for question, recorded in answers.items():
        assert as_far_as(recorded, new(*question)) == recorded, question
    concerns = {one["code"]: one["message"] for one in new(site, "status")["concerns"]}
    assert "maps" in concerns["package_damaged"]
    assert any(str(invalid) in message for message in concerns.values()), concerns

    with Server(peer, port=old_peer.port) as new_peer, mail:
        verified = new(site, "verify", "--deep", "--expect", token)
        assert verified["snapshot"] == verified["witnessed"] == verified["preserved"]
        # The peer's copy is whole, and is enough to bring the catalog back.
        new(peer, "peer", "scrub")
        shutil.rmtree(site / "catalog")
        assert new(site, "recover", "--yes")["token"] == token
        with Server(site) as new_site:
            for home, jobs in queued.items():
                assert {finished(home, job).state for job in jobs} == {"done"}
            assert "minutes" in page_for(new_site, "keeper", "/packages")
            assert "diary" in page_for(new_peer, "keeper", "/packages")
    sent = "\n".join(message.get_content() for message in mail.messages)
    assert "data/letter.txt" in sent
    assert str(invalid) in sent
    assert new(site, "status")["attention"] == {"damaged": ["maps"]}


def is_queued(job):
    return job["state"] == "queued"


@pytest.mark.parametrize(
    ("package", "original", "name"),
    [("letters", "letters", "box-7"), ("maps", "spare/maps.7z", "box-8.7z")],
)
def test_a_copy_under_another_name_joins_a_package_of_0_1(tmp_path, package, original, name):
    stored = Stored(tmp_path)
    # With no roster, sealing asks no peer.
    (stored.home / "icat.peers.json").unlink()
    shutil.rmtree(stored.home / "peers")
    source, copy = stored.folder / "store" / original, tmp_path / "mirror" / name
    copy.parent.mkdir()
    (shutil.copytree if source.is_dir() else shutil.copy)(source, copy)

    def places():
        return {one["id"]: one["places"] for one in new(stored.home, "list")["packages"]}

    before = places()
    new(stored.home, "register", copy)
    assert places() == before | {package: [*before[package], str(copy)]}
