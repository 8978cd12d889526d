"""An origin and four `icat serve` peers, two of them preservers, in homes of their own."""

import io
import random
import re
import shlex
import shutil
import signal
import subprocess
import sys
from collections import Counter
from contextlib import closing, contextmanager
from functools import partial

import pytest
from msgspec.structs import replace

from icat_plugin import Catalog
from icat_plugin.base import stored
from icat_plugin.base.home import Home
from icat_plugin.enrolment import accept_origin
from icat_plugin.jobs.table import Jobs
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.site import set_up_site
from icat_plugin.peers.protocol.environment import REAL, Environment
from icat_plugin.peers.protocol.https import HttpsTransport
from icat_plugin.peers.protocol.statements import sign_token
from icat_plugin.peers.serving.verifier import Verifier
from icat_plugin.treappad import Token
from tests.icat_plugin.peers.acts import contents, flip, publish_unchecked
from tests.support.bags import bag_called, write_bag
from tests.support.pads import append_forgery
from tests.support.servers import Server, run_jobs, running, wait_for
from tests.support.sites import ROLES, card_of, enrol

KILLED_HALF_WAY = """
import os, signal, sys
from icat_plugin.base.home import Home
from icat_plugin.recovery.restore import recover
def progress(done, total):
    if 2 * done >= total:
        os.kill(os.getpid(), signal.SIGKILL)
recover(Home.find(sys.argv[1]), progress=progress)
"""
# More than all the HTTP headers of a request and its reply, apart from the envelopes.
HEADER_BYTES = 500


@pytest.fixture(scope="module")
def peers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("peers")
    servers = {
        name: Server(folder / name, *([] if role == "preserver" else ["--no-worker"]))
        for name, role in ROLES.items()
    }
    with running(*servers.values()):
        yield servers


class Archive:
    """An origin of its own for each test, with one bag registered and preserved."""

    def __init__(self, folder, peers, icat):
        self.folder, self.peers, self._icat = folder, peers, icat
        self.name, self.home = folder.name, Home(folder / "home")
        set_up_site(self.home, self.name)
        self.enrol()
        registered = self.register("minutes")
        assert registered.code == 0, registered.out
        self.token = registered.json["token"]
        self.await_preservers()

    def enrol(self):
        enrol(self.home, {peer.home: (peer.url, ROLES[n]) for n, peer in self.peers.items()})

    def icat(self, *arguments):
        return self._icat(self.home, *arguments, "--json")

    def register(self, name):
        write_bag(self.folder / "store", name, bag_called(name, {"data/vote.txt": b"nine to four"}))
        return self.icat("register", self.folder / "store")

    def forge_bag(self):
        shutil.rmtree(self.folder / "store" / "minutes")
        write_bag(
            self.folder / "store", "minutes", bag_called("minutes", {"data/vote.txt": b"unanimous"})
        )

    def held_at(self, name):
        return Verifier(Home(self.peers[name].home), self.name)

    def await_preservers(self):
        def is_preserved():
            found = self.icat("verify").json
            return found["preserved"] == found["snapshot"]

        wait_for(is_preserved, "the preservers")

    @contextmanager
    def down(self, *names):
        for name in names:
            self.peers[name].kill()
        try:
            yield
        finally:
            for name in names:
                self.peers[name].start()

    def assert_recovers(self, token):
        recovered = self.icat("recover", "--yes")
        assert (recovered.code, recovered.json["token"]) == (0, token), recovered.err
        assert self.icat("verify", "--deep").json["result"] == "ok"
        return recovered.json


@pytest.fixture
def archive(tmp_path, peers, icat, monkeypatch):
    monkeypatch.setenv("ICAT_PEERS_TIMEOUT", "60")
    return Archive(tmp_path, peers, icat)


def put_in_place(source, target):
    shutil.rmtree(target)
    shutil.copytree(source, target)


@pytest.mark.parametrize("attack", ["forged", "rolled back", "deleted"])
def test_an_attack_is_caught_and_undone_and_the_altered_file_named(
    archive, icat, monkeypatch, attack
):
    substitute = shutil.copytree(archive.home.catalog, archive.folder / "old")
    token = archive.register("maps").json["token"]
    archive.await_preservers()
    archive.forge_bag()
    if attack == "forged":
        assert icat(archive.folder / "intruder", "register", archive.folder / "store").code == 0
        substitute = archive.folder / "intruder" / "catalog"
    put_in_place(substitute, archive.home.catalog)
    if attack == "deleted":
        shutil.rmtree(archive.home.catalog)

    verified, audited = archive.icat("verify"), archive.icat("audit")
    assert (verified.code, verified.json["result"]) == (1, "tampered")
    assert (audited.code, audited.json["catalog"]) == (1, "tampered")
    monkeypatch.setattr(sys, "stdin", io.StringIO("n\n"))
    assert [archive.icat(name).code for name in ("recover", "verify")] == [2, 1]
    archive.assert_recovers(token)
    audited = archive.icat("audit")
    packages = {package["id"]: package for package in audited.json["packages"]}
    assert (audited.code, audited.json["catalog"], packages["maps"]["result"]) == (1, "ok", "ok")
    assert "data/vote.txt" in packages["minutes"]["changed"]


def assert_all_works_and_names(archive, name):
    runs = [archive.register("maps"), *map(archive.icat, ("verify", "audit", "seal"))]
    for run in runs:
        assert run.code == 0, run.out
        assert name in run.out
    archive.await_preservers()
    shutil.rmtree(archive.home.catalog)
    assert name in str(archive.assert_recovers(runs[-1].json["token"]))


def test_with_one_peer_lying_everything_works_and_it_is_named(archive):
    held = archive.held_at("clara")
    lie = sign_token(Signer(archive.name, None, bytes(32)), Token(7, bytes(32)))
    stored.save(held.files, held.folder / "ledger.json", replace(held.state(), token=lie))
    assert_all_works_and_names(archive, "clara")


def test_one_peer_down_is_borne_and_two_are_inconclusive(archive):
    with archive.down("clara"):
        assert_all_works_and_names(archive, "clara")
        assert "safe with up to 1 dishonest verifier" in archive.icat("doctor").out
        with archive.down("dmitri"):
            assert archive.register("letters").code == 3
            assert [archive.icat(name).code for name in ("verify", "audit", "doctor")] == [3, 3, 3]
            before = contents(archive.home.path)
            assert archive.icat("recover", "--yes", "--accept-loss").code == 3
            assert contents(archive.home.path) == before
    sealed = archive.icat("seal")
    assert (sealed.code, archive.icat("verify").json["witnessed"]) == (0, sealed.json["snapshot"])
    archive.await_preservers()
    shutil.rmtree(archive.home.catalog)
    archive.assert_recovers(sealed.json["token"])
    assert "letters" in [package["id"] for package in archive.icat("list").json["packages"]]


@pytest.mark.parametrize("fault", ["changes", "drops"])
def test_a_signed_snapshot_that_does_not_only_grow_is_refused(archive, icat, fault):
    with Origin.open(archive.home) as origin:
        first, *others = [(entry.key, entry.value, False) for entry in origin.pad.tree().scan()]
        changed = [(first[0], b"forged", False)] if fault == "changes" else []
        append_forgery(origin.pad, changed + others)
        publish_unchecked(archive.home, origin.pad, REAL)

    def has_refused(name):
        origins = icat(archive.peers[name].home, "peer", "list", "--json").json["origins"]
        (held,) = [held for held in origins if held["name"] == archive.name]
        return held["preserved"] == 1 and [p["kind"] for p in held["problems"]] == ["replay"]

    wait_for(lambda: has_refused("anna") and has_refused("boris"), "the refusals")
    assert archive.icat("verify").code == 1


def test_recovery_succeeds_when_one_preserver_sends_bad_data(archive):
    flip(archive.held_at("anna").folder / "changes" / f"{1:012}", 40)
    shutil.rmtree(archive.home.catalog)
    assert "anna failed to supply snapshot 1" in str(archive.assert_recovers(archive.token))


def test_recovery_goes_on_after_it_was_killed_half_way(archive):
    token = archive.register("maps").json["token"]
    archive.await_preservers()
    shutil.rmtree(archive.home.catalog)
    killed = subprocess.run([sys.executable, "-c", KILLED_HALF_WAY, archive.home.path])
    assert killed.returncode == -signal.SIGKILL
    assert archive.icat("verify").code == 1
    # Were the first half fetched again, this would stop it.
    for name in ("anna", "boris"):
        (archive.held_at(name).folder / "changes" / f"{1:012}").unlink()
    archive.assert_recovers(token)


def test_recovery_on_a_new_machine_with_a_new_key(archive, icat):
    archive.home = Home(archive.folder / "new machine")
    archive.icat("init", "--name", archive.name)
    ours, theirs = archive.folder / "our card", archive.folder / "their card"
    ours.write_text(archive.icat("peer", "card").out)
    for name, peer in archive.peers.items():
        theirs.write_text(icat(peer.home, "peer", "card").out)
        assert archive.icat("peer", "add", theirs, "--role", ROLES[name]).code == 0
        accepted = icat(peer.home, "peer", "accept", ours, "--role", ROLES[name])
        assert "replaces the key" in accepted.err
    assert str(Catalog.recover(archive.home.path)) == archive.token
    assert [archive.icat(name).code for name in ("audit", "seal")] == [0, 0]
    assert archive.icat("verify").json["warnings"] == []


def test_recovery_runs_as_a_job(archive):
    shutil.rmtree(archive.home.catalog)
    job = archive.icat("recover", "--yes", "--queue").json["job"]
    run_jobs(archive.home)
    assert Jobs(archive.home).get(job).result["token"] == archive.token


def test_when_the_preservers_lag_the_loss_is_recorded_and_reported(archive):
    for name in ("anna", "boris"):
        accept_origin(Home(archive.peers[name].home), card_of(archive.home), "verifier")
    assert archive.register("maps").code == 0
    archive.enrol()
    shutil.rmtree(archive.home.catalog)
    refused = archive.icat("recover", "--yes")
    assert (refused.code, archive.home.catalog.exists()) == (1, False)
    assert "--accept-loss" in refused.json["hint"]

    recovered = archive.icat("recover", "--yes", "--accept-loss")
    assert (recovered.code, recovered.json["lost"]) == (0, [2, 2])
    assert recovered.json["unregistered"] == [str(archive.folder / "store" / "maps")]
    assert archive.icat("register", archive.folder / "store").code == 0
    archive.await_preservers()
    audited = archive.icat("audit")
    assert (audited.code, "loss" in audited.json["additions"]) == (0, True)
    archive.icat("report", "--format", "html", "--output", archive.folder / "report.html")
    assert "after snapshot 1 was declared lost" in (archive.folder / "report.html").read_text()


def follow(text, run):
    """Run the first command that a message spells out."""
    _, *arguments = shlex.split(re.search(r"`(icat [^`]+)`", text)[1])
    return run(*arguments, *([] if arguments == ["seal"] else ["--yes"]))


@pytest.mark.parametrize("has_forked", [False, True])
def test_an_old_backup_gets_back_to_a_clean_verify_by_the_steps_given(archive, icat, has_forked):
    backup = shutil.copytree(archive.home.path, archive.folder / "backup")
    if has_forked:
        # The seal broke off after it had reached only the peer that then goes away.
        write_bag(archive.folder / "store", "maps")
        archive.icat("register", archive.folder / "store", "--no-seal")
        with Origin.open(archive.home) as origin:
            origin.pad.seal(REAL.clock())
            publish_unchecked(archive.home, origin.pad, REAL, ["dmitri"])
        put_in_place(backup, archive.home.path)
    with archive.down("dmitri"):
        assert archive.register("letters").code == 0
        archive.await_preservers()
    if not has_forked:
        put_in_place(backup, archive.home.path)

    verified = archive.icat("verify")
    assert verified.code == 1
    step = follow(verified.json["hint"], archive.icat)
    if has_forked:
        follow(step.json["lines"][-1], archive.icat)
        warning = archive.icat("seal").json["warnings"][0]
        assert warning.startswith("The verifier dmitri")
        assert follow(warning, partial(icat, archive.peers["dmitri"].home)).code == 0
    snapshot = archive.icat("seal").json["snapshot"]
    verified = archive.icat("verify")
    assert (verified.code, verified.json["warnings"]) == (0, [])
    assert [peer["witnessed"] for peer in archive.icat("peer", "list").json["peers"]] == [
        snapshot
    ] * 4


class Meter(HttpsTransport):
    def __init__(self):
        super().__init__(None)
        self.requests, self.bytes = Counter(), Counter()

    def exchange(self, calls, timeout):
        replies = super().exchange(calls, timeout)
        for call, reply in zip(calls, replies, strict=True):
            self.requests[call.card.name] += 1
            for head, body in (call.message, reply):
                self.bytes[call.card.name] += len(head) * 4 // 3 + len(body) + HEADER_BYTES // 2
        return replies


def test_preserving_is_cheap_and_verify_is_one_request_at_any_size(archive):
    entries, noise = 5000, random.Random(0)
    with (
        closing(Meter()) as meter,
        Origin.open(archive.home, Environment(transport=meter)) as site,
    ):
        site.verify()
        assert meter.requests == dict.fromkeys(ROLES, 1)
        meter.bytes.clear()
        site.pad.write((noise.randbytes(51), noise.randbytes(25), False) for _ in range(entries))
        site.seal()
        assert 76 < meter.bytes["anna"] / entries <= 130
        archive.await_preservers()
        meter.requests.clear()
        site.verify()
        assert meter.requests == dict.fromkeys(ROLES, 1)
