"""What the sweep interrupts, and the promises that must hold afterwards.

`run` may be repeated, and says whether it was acknowledged. `look` is a reader that comes by.
`check` is told whether any run was acknowledged, and works on copies of the disks.
"""

from contextlib import suppress
from functools import cache
from unittest import mock

from bagit_hooks.operations.register import find_candidates, register
from bagit_hooks.packages.holdings import Holdings
from icat_plugin.base.errors import IcatError, NotFoundError
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin
from icat_plugin.peers.serving.origins import scrub
from icat_plugin.treappad.checks import check_deep
from icat_plugin.treappad.tree import segments
from tests.support.bags import make_bag
from tests.support.sites import ROLES
from tests.torture.disk import Disk
from tests.torture.repairs import REPAIRS
from tests.torture.sites import ROOT, MovedHome, Sites, copied, established, pad_of, values

BEFORE = {b"apple": b"APPLE", b"birch": b"BIRCH+", b"cedar": b"CEDAR", b"damson": b"DAMSON"}
NEW = [(b"apple", b"+", True), (b"elder", b"ELDER", False), (b"fir", b"FIR", False)]


class Register:
    """Two real bags, into a home that does not exist yet or one with a snapshot and a journal."""

    def __init__(self, bags, is_first, kind=Home):
        self._bags = bags
        self.home = kind(ROOT / "home", Disk()) if is_first else copied(self._begun(bags[0]))
        self._earlier = set() if is_first else {bags[0].name}
        self.disk = self.home.files

    @staticmethod
    @cache
    def _begun(bag):
        home = Home(ROOT / "home", Disk())
        register(home, find_candidates(home, [bag]), who="test")
        with Origin.open(home) as origin:
            origin.pad.write([(b"pending", b"", False)])
        return home

    def run(self):
        candidates = find_candidates(self.home, self._bags[1:])
        return register(self.home, candidates, who="test").exit_code == 0

    def look(self):
        with suppress(NotFoundError), Origin.open(self.home) as origin:
            origin.verify()

    def check(self, is_acknowledged):
        found = {}
        with suppress(NotFoundError), Origin.open(copied(self.home)) as origin:
            origin.verify(deep=True)
            holdings = Holdings(origin)
            found = {package.id: package for package in holdings}
            for package in found.values():
                assert {file.path for file in holdings.files(package)} == set(make_bag())
                assert len(package.events) == 1
                assert not package.irregular
                assert not (is_acknowledged and package.is_pending)
            assert not self._earlier or origin.pad.current(b"pending")
        assert found.keys() >= self._earlier
        assert not is_acknowledged or found.keys() >= {bag.name for bag in self._bags[1:]}


class _AmongPeers:
    """The faulty disk is that of the site named `victim`."""

    def __init__(self, sites, victim):
        self.sites = sites.copy()
        self.disk = self.sites.home(victim).files
        self._victim = victim

    def look(self):
        with suppress(IcatError):
            self.sites.verify()

    def check_tokens(self):
        """All that was signed is one history, and no verifier has less of it than it once said."""
        twin = self.sites.copy()
        assert twin.verify(deep=True).result == "ok"
        with pad_of(twin.origin) as pad:
            assert all(map(pad.history.extends, set(twin.signed)))
        said = {}
        for name, standing in twin.held():
            number = standing.token.snapshot if standing.token else -1
            assert number >= said.get(name, -1), name
            assert not standing.is_damaged, name
            said[name] = number
        return twin


class Seal(_AmongPeers):
    """Write three changes, and lodge them with the peers. The fault is at one of the sites."""

    def __init__(self, victim, is_first=False, partitions=None):
        super().__init__((_enrolled if is_first else established)(partitions), victim)
        self._before = {} if is_first else BEFORE
        self._new = NEW[1:] if is_first else NEW
        self._after = self._before | {k: self._before.get(k, b"") + v for k, v, _ in self._new}
        self._is_written = False

    def run(self):
        with self.sites.open() as origin:
            with origin.pad.lock():
                if not origin.pad.current(b"fir"):
                    origin.pad.write(self._new)
            self._is_written = True
            sealing = origin.seal()
        self.sites.work()
        self._token = sealing.token
        verification = self.sites.verify()
        if self._victim == "origin":
            return not sealing.inconclusive
        held = dict(self.sites.held())[self._victim]
        is_kept = (
            ROLES[self._victim] == "verifier" or verification.preserved == sealing.token.number
        )
        return is_kept and held.token and held.token.token == sealing.token

    def check(self, is_acknowledged):
        if not self.sites.origin.files.exists(self.sites.origin.catalog):
            assert not any((self._before, self._is_written, self.sites.signed))
            return
        twin = self.check_tokens()
        with pad_of(twin.origin) as pad:
            found = values(pad.scan_current())
            assert found == self._after or (found == self._before and not self._is_written)
            assert values(pad.tree().scan()) in (self._before, self._after)
            assert not is_acknowledged or pad.token == self._token
        if is_acknowledged and ROLES.get(self._victim) == "preserver":
            _check_recovers_from(twin, self._victim, self._after)


class SealAcrossSegments(Seal):
    """As if each of the tree's files were full after a few entries."""

    def run(self):
        with mock.patch.object(segments, "SEGMENT_FULL", 100):
            return super().run()


class Mend(_AmongPeers):
    """A preserver finds its copy rotted, and replays it anew from the change sets."""

    def __init__(self):
        super().__init__(established(), "anna")
        [tree] = [path for path in self.disk.contents(ROOT) if path.name == "tree-0001"]
        self.disk.put(tree, b"rot")
        self._copy = tree.parent

    def run(self):
        scrub(self.sites.peers["anna"], self.sites.environment)
        self.sites.work()
        return self.sites.verify().preserved == 2

    def check(self, is_acknowledged):
        _check_recovers_from(self.check_tokens(), "anna", BEFORE)
        if is_acknowledged:
            assert scrub(copied(self.sites.peers["anna"])) == {"origin": []}


class Recover(_AmongPeers):
    """Of a catalog that has rotted, or is gone, or is gone with a snapshot that nobody kept."""

    def __init__(self, damage, partitions=None):
        super().__init__((_unpreserved if damage == "loss" else established)(partitions), "origin")
        self._catalog, self._accepts_loss = self.sites.origin.catalog, damage == "loss"
        if damage == "rot":
            self.disk.put(_last_tree(self.disk, self._catalog), b"rot")
        else:
            self.sites.lose_catalog()
        self._old = self.disk.contents(self._catalog)

    def run(self):
        self.sites.recover(accept_loss=self._accepts_loss)
        return True

    def check(self, is_acknowledged):
        home = copied(self.sites.origin)
        with suppress(IcatError), Origin.open(home):
            pass
        if not is_acknowledged and home.files.contents(self._catalog) == self._old:
            return
        with pad_of(self.check_tokens().origin) as pad:
            check_deep(pad)
            assert values(pad.scan_current()) == BEFORE
        kept = home.files.contents(home.path / "catalog.replaced-1")
        assert list(kept.values()) == list(self._old.values())


class RecoverMoved(_AmongPeers):
    """Of a rotted catalog in the folder that `paths.catalog` names, where files move one by one."""

    def __init__(self, partitions=None):
        super().__init__(established(partitions), "origin")
        unmoved = self.sites.origin
        home = self.sites.origin = MovedHome(unmoved.path, self.disk)
        self.disk.put(_last_tree(self.disk, unmoved.catalog), b"rot")
        self.disk.rename(unmoved.catalog, home.catalog)
        self.disk.sync_folder(home.path)
        self.disk.sync_folder(ROOT)
        self._old = self._files_in(home, home.catalog)

    def run(self):
        self.sites.recover()
        return True

    def check(self, is_acknowledged):
        home = copied(self.sites.origin)
        with suppress(IcatError), Origin.open(home):
            pass
        if not is_acknowledged and self._files_in(home, home.catalog) == self._old:
            return
        with pad_of(self.check_tokens().origin) as pad:
            check_deep(pad)
            assert values(pad.scan_current()) == BEFORE
        assert self._files_in(home, home.catalog / "catalog.replaced-1") == self._old

    @staticmethod
    def _files_in(home, folder):
        contents = home.files.contents(folder)
        return {path.name: data for path, data in contents.items() if path.parent == folder}


def _last_tree(disk, folder):
    return max(path for path in disk.contents(folder) if path.name.startswith("tree-"))


def _check_recovers_from(sites, preserver, entries):
    sites.lose_catalog()
    with sites.without(*{"anna", "boris"} - {preserver}):
        sites.recover()
    assert sites.entries() == entries


@cache
def _enrolled(partitions):
    return Sites(partitions=partitions)


@cache
def _unpreserved(partitions):
    sites = established(partitions).copy()
    with sites.without("anna"):
        sites.seal(b"elder", work=False)
    disk = sites.peers["boris"].files
    disk.restore(next(path for path in disk.contents(ROOT) if path.name == f"{3:012}"))
    return sites


OPERATIONS = {
    "first-register": lambda bags: Register(bags, is_first=True),
    "first-register-moved": lambda bags: Register(bags, is_first=True, kind=MovedHome),
    "register": lambda bags: Register(bags, is_first=False),
    "first-seal": lambda _: Seal("origin", is_first=True),
    "seal": lambda _: Seal("origin"),
    "seal-across-segments": lambda _: SealAcrossSegments("origin"),
    "first-witness": lambda _: Seal("clara", is_first=True),
    "witness": lambda _: Seal("clara"),
    "first-preserve": lambda _: Seal("anna", is_first=True),
    "preserve": lambda _: Seal("anna"),
    "mend": lambda _: Mend(),
    "recover-rotted": lambda _: Recover("rot"),
    "recover-missing": lambda _: Recover("gone"),
    "recover-with-loss": lambda _: Recover("loss"),
    "recover-moved": lambda _: RecoverMoved(),
    "first-seal-partitioned": lambda _: Seal("origin", is_first=True, partitions=3),
    "seal-partitioned": lambda _: SealAcrossSegments("origin", partitions=3),
    "preserve-partitioned": lambda _: Seal("anna", partitions=3),
    "recover-partitioned": lambda _: Recover("rot", partitions=3),
    "recover-partitioned-with-loss": lambda _: Recover("loss", partitions=3),
    "recover-partitioned-moved": lambda _: RecoverMoved(partitions=3),
    **REPAIRS,
}
