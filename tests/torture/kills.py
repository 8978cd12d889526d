"""Send SIGKILL at a random moment, to a process in which the origin and its peers are at work."""

import random
import signal
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

from bagit_hooks.packages.holdings import Holdings
from icat_plugin.origin import Origin
from icat_plugin.treappad import Token
from tests.icat_plugin.peers.acts import contents, flip
from tests.support.bags import bag_called, make_bag, payload, write_bag
from tests.support.network import Network
from tests.support.sites import ROLES
from tests.torture.processes import Child, Visitor

_KILLS_IN_A_HOME = 10
_FILES = payload(*map(str, range(20)))


def long_form(options):
    chance = random.Random(options.first_seed)
    for name in options.only or VICTIMS:
        counts = Counter()
        for done in range(0, options.kills, _KILLS_IN_A_HOME):
            with tempfile.TemporaryDirectory() as folder:
                kills = min(_KILLS_IN_A_HOME, options.kills - done)
                counts += VICTIMS[name](Path(folder), chance).suffer(kills)
        yield name, counts


class _Victim:
    def __init__(self, folder, chance):
        Network(folder)
        self.sites, self._chance = Visitor(folder, ROLES), chance
        self._seconds = 0.05
        self._held = Counter()
        self.tokens = []

    def suffer(self, kills):
        counts = Counter()
        while counts["kills"] < kills:
            is_killed, is_acknowledged = self._run(self.prepare())
            counts["kills" if is_killed else "runs that ended first"] += 1
            self.check(is_acknowledged)
            for name in ROLES:
                holding = self.sites.held_by(name)
                assert not holding.problems
                assert (holding.snapshot or 0) >= self._held[name]
                self._held[name] = holding.snapshot or 0
        self.sites.icat(*self.prepare())
        self.sites.work()
        self.check(is_acknowledged=True)
        verified = self.sites.verify()
        assert verified.preserved == verified.token.number
        return counts

    def check_history(self):
        """Every token that was signed or acknowledged is in the one history."""
        assert self.sites.verify(deep=True).result == "ok"
        with self.sites.open() as origin:
            assert all(map(origin.pad.history.extends, self.tokens))

    def _run(self, command):
        with closing(Child(_work, self.sites.folder, command)) as child:
            child.hear()
            time.sleep(self._chance.uniform(0, self._seconds))
            child.process.kill()
            news = list(iter(child.hear, None))
            kinds = {kind for kind, _ in news}
            assert "done" in kinds or child.process.exitcode == -signal.SIGKILL
        self.tokens += [value for kind, value in news if kind != "done"]
        # Aim anywhere in a run, however long one takes on this machine just now.
        self._seconds = news[-1][1] if "done" in kinds else self._seconds * 1.3
        return "done" not in kinds, "acknowledged" in kinds


class Registering(_Victim):
    """Register a bag, seal it, witness it and preserve it, in whatever the last kill left."""

    def __init__(self, folder, chance):
        super().__init__(folder, chance)
        self._names, self._kept = [], set()

    def prepare(self):
        self._names.append(f"bag-{len(self._names)}")
        name = self._names[-1]
        return ["register", write_bag(self.sites.folder / "store", name, bag_called(name, _FILES))]

    def check(self, is_acknowledged):
        if not self.sites.origin.catalog.exists():
            assert not any((is_acknowledged, self._kept, self.tokens))
            return
        self.check_history()
        with self.sites.open() as origin:
            holdings = Holdings(origin)
            found = {package.id: package for package in holdings}
            for package in found.values():
                assert {file.path for file in holdings.files(package)} == set(make_bag(_FILES))
                assert (len(package.events), bool(package.irregular)) == (1, False)
        assert found.keys() >= self._kept
        assert not is_acknowledged or not found[self._names[-1]].is_pending
        self._kept = set(found)


class Recovering(_Victim):
    """Recover a rotted catalog, going on from whatever the last kill left."""

    def __init__(self, folder, chance):
        super().__init__(folder, chance)
        self.tokens += [self.sites.seal(b"%d" % number).token for number in range(5)]
        self._rotted = None

    def prepare(self):
        if not self._rotted:
            flip(self.sites.origin.catalog / "tree-0001")
            self._rotted = contents(self.sites.origin.catalog)
        return ["recover", "--yes"]

    def check(self, is_acknowledged):
        home = self.sites.origin
        Origin.open(home).close()
        if is_acknowledged or contents(home.catalog) != self._rotted:
            self.check_history()
            assert self._rotted in map(contents, home.path.glob("catalog.replaced-*"))
            self._rotted = None


def _work(pipe, folder, command):
    sites = Visitor(folder, ROLES, lambda token: pipe.send(("signed", token)))
    pipe.send(("started", None))
    started = time.monotonic()
    pipe.send(("acknowledged", Token.parse(sites.icat(*command)["token"])))
    sites.work()
    pipe.send(("done", time.monotonic() - started))


VICTIMS = {"register": Registering, "recover": Recovering}
