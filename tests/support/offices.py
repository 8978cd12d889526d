"""A site with a store, whose commands run in this process."""

import contextlib
import io

from icat_admin.cli import main
from icat_plugin.base.home import Home
from icat_plugin.peers.protocol import client
from tests.support.bags import make_bag, payload, write_bag
from tests.support.command import Run
from tests.support.network import Network
from tests.support.pads import FAST


class Office:
    def __init__(self, folder):
        self.folder = folder
        self.home = Home(folder / "origin", FAST)
        self.store = folder / "store"
        self.store.mkdir(parents=True)

    def run(self, *arguments, code=0):
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            found = main(["--home", str(self.home.path), *map(str, arguments)])
        done = Run(found, out.getvalue(), err.getvalue())
        assert done.code == code, done
        return done

    def ask(self, *arguments, code=0):
        return self.run(*arguments, "--json", code=code).json

    def add(self, name, *files, container="directory", store=None):
        """Register a bag. Returns its place."""
        tree = make_bag(payload(*files or [f"{name}.txt"]))
        place = write_bag(store or self.store, name, tree, container)
        self.run("register", place)
        return place

    @property
    def token(self):
        return self.ask("status")["token"]

    def join_peers(self, monkeypatch):
        """Give the site four peers, which its commands reach with no HTTP."""
        network, connect = Network(self.folder), client.connect
        monkeypatch.setattr(client, "connect", lambda home, _: connect(home, network.environment))
        return network
