"""Release 0.1 and this one serve each other as peers, and check each other's evidence."""

import json
import shutil

import pytest

from bagit_hooks.evidence.enclosed import check
from tests.release import first_release
from tests.support.bags import write_bag
from tests.support.command import icat, icat_here
from tests.support.servers import Server
from tests.support.timestamps import Authority


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
def test_each_release_preserves_the_other_and_accepts_its_evidence(tmp_path, monkeypatch):
    if not first_release.is_in_history():
        pytest.skip("this checkout lacks the commit of release 0.1")
    first = {"PYTHONPATH": str(first_release.install(tmp_path / "release"))}

    def old(*arguments, code=0):
        done = icat(tmp_path / "old", *arguments, env=first)
        assert done.code == code, done
        return done

    def new(*arguments):
        done = icat_here(tmp_path / "new", *arguments)
        assert done.code == 0, done
        return done

    assert "No such command" in old("pin", code=2).err
    servers = {old: Server(tmp_path / "old", env=first), new: Server(tmp_path / "new")}
    cards = {site: tmp_path / f"{site.__name__}.card" for site in servers}
    for site, server in servers.items():
        site("init", "--name", site.__name__, "--url", server.url)
        cards[site].write_text(site("peer", "card").out)
    for site, other in ((old, new), (new, old)):
        site("peer", "accept", cards[other], "--role", "preserver")
        site("peer", "add", cards[other], "--role", "preserver")

    bag = write_bag(tmp_path / "store", "maps")
    with servers[old], servers[new], Authority(tmp_path / "authority") as authority:
        settings = f'[timestamps]\nurl = "{authority.url}"\nca_file = "{authority.root}"\n'
        (tmp_path / "new/icat.toml").write_text(settings)
        for site in (old, new):
            site("register", bag)
            if site is new:
                site("pin")
            site("audit")
            token = site("seal", "--json").json["token"]
            verified = site("verify", "--json").json
            assert verified["result"] == "ok"
            assert verified["witnessed"] >= int(token.partition(":")[0])
            site("prove", "maps", "--output", tmp_path / f"{site.__name__}-evidence")

    ours = tmp_path / "new-evidence"
    assert json.loads((ours / "data/package.json").read_text())["format"] == 1
    assert (ours / "check.py").exists()
    assert list(ours.glob("timestamps/*.tsr"))
    for reader, evidence in ((old, ours), (new, tmp_path / "old-evidence")):
        options = [str(evidence), "--bag", str(bag), "--card", str(cards[reader])]
        assert reader("check-proof", *options, "--json").json["result"] == "ok"
        assert check.main(options) == 0
