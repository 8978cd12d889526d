"""Release 0.1 verifies the catalogs of one tree that are written now, and declines the others."""

import random
from subprocess import CalledProcessError

import pytest

from icat_plugin import Catalog
from icat_plugin.base.home import Home
from icat_plugin.peers.serving.verifier import Verifier
from icat_plugin.treappad.tree import segments
from tests.bagit_hooks.evidence.forging import prove
from tests.release import first_release
from tests.support.bags import make_bag, write_bag
from tests.support.command import icat
from tests.support.offices import Office
from tests.support.servers import Server
from tests.support.sites import enrol
from tests.support.trees import TREES, using


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    if not first_release.is_in_history():
        pytest.skip("this checkout lacks the commit of release 0.1")
    return first_release.install(tmp_path_factory.mktemp("release"))


@pytest.mark.parametrize("tree", TREES)
@pytest.mark.parametrize("skip", [1, 5])
def test_release_0_1_verifies_a_new_catalog(installed, tmp_path, monkeypatch, skip, tree):
    monkeypatch.setattr(segments, "SEGMENT_FULL", 100_000)
    chance = random.Random(skip)
    with using(tree), Catalog.create(tmp_path / "home", skip=skip) as catalog:
        for _ in range(4):
            entries = [(chance.randbytes(20), chance.randbytes(size)) for size in range(400)]
            catalog.put_many([(b"amended", b"")] * (catalog.get(b"amended") is None) + entries)
            catalog.amend(b"amended", b"more")
            token = catalog.seal()
    first_release.verify(installed, tmp_path / "home", token)

    second = tmp_path / "home" / "catalog" / "tree-0002"
    second.write_bytes(second.read_bytes()[::-1])
    with pytest.raises(CalledProcessError):
        first_release.verify(installed, tmp_path / "home", token)


def test_release_0_1_asks_for_an_upgrade_when_it_meets_partitions(installed, tmp_path):
    office, peer = Office(tmp_path), tmp_path / "peer"
    # `-P` keeps the working folder off the path, so this is what `-m icat_admin` finds.
    old = {"PYTHONPATH": str(installed)}

    def declines(*arguments):
        done = icat(office.home.path, *arguments, env=old)
        assert done.code == 2, done
        assert "Upgrade ICAT" in done.err

    assert "partitions" not in icat(peer, "init", "--help", env=old).out
    office.run("init", "--partitions", 2)
    server = Server(peer, "--no-worker", env=old)
    enrol(office.home, {peer: (server.url, "preserver")})
    bag = write_bag(office.store, "maps", make_bag())
    with server:
        for arguments in (["register", bag], ["seal"]):
            done = office.run(*arguments, code=3)
            assert "must upgrade ICAT" in done.out + done.err
            assert "tamper" not in (done.out + done.err).lower()
        assert "Too few verifiers have witnessed" in office.run("verify").out
        declines("recover")
    held = Verifier(Home(peer), "origin").state()
    assert (held.token, held.rival) == (None, None)

    office.run("peer", "remove", "peer")
    evidence = prove(office, "maps")
    declines("verify")
    declines("check-proof", evidence)
    office.run("verify", "--deep")
