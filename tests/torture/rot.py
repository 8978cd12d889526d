"""Flip every byte of each stored file, and cut it at every length."""

import logging
from collections import Counter
from contextlib import suppress
from functools import cache, partial
from itertools import product

import pytest

from icat_plugin.base.errors import InconclusiveError, TamperedError
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.roster import load_roster
from icat_plugin.peers.protocol.client import connect
from icat_plugin.peers.protocol.messages import PeerReply
from icat_plugin.peers.serving.origins import scrub
from icat_plugin.peers.serving.verifier import Verifier
from icat_plugin.peers.witnessing.sealing import send_token
from tests.support.pads import damaged_copies, sealed
from tests.support.trees import TREES, using
from tests.torture.disk import Died, Disk
from tests.torture.limits import time_limit
from tests.torture.sites import ROOT, Sites, copied, pad_of, values

FIRST = {b"apple": b"APPLE", b"birch": b"BIRCH", b"cedar": b"CEDAR"}
SECOND = FIRST | {b"birch": b"BIRCH+", b"damson": b"DAMSON"}
_LATER = (b"damson", (b"birch", b"+", True))


def long_form(options):
    logging.disable(logging.WARNING)
    for name, tree in product(options.only or STORES, TREES):
        counts = Counter(files=len(stored(name).files))
        for path, bad in damages(name):
            with using(tree):
                try_damage(name, path, bad)
            counts["flips" if len(bad) == len(stored(name).files[path]) else "cuts"] += 1
        yield f"{name}, {tree}", counts


@cache
def stored(name):
    return STORES[name]()


def damages(name):
    files = stored(name).files
    return [(path, bad) for path, data in files.items() for bad in damaged_copies(data)]


def try_damage(name, path, bad):
    try:
        with time_limit(20):
            stored(name).check(path, bad)
    except BaseException as error:
        good = stored(name).files[path]
        place = next((at for at, byte in enumerate(bad) if byte != good[at]), None)
        damage = f"a cut to {len(bad)} bytes" if place is None else f"a flip of byte {place}"
        error.add_note(f"In {name}: {damage} in {path}.")
        raise


class Catalog:
    """Two snapshots and a pending entry, and perhaps all that a third seal wrote before it died."""

    def __init__(self, skip, has_crashed=False, partitions=1):
        self._home = home = Home(ROOT / "home", Disk())
        with Origin.create(home, skip, Sites({}).environment, partitions) as origin:
            sealed(origin.pad, *FIRST)
            self._token = sealed(origin.pad, *_LATER)
            origin.pad.write([(b"elder", b"ELDER", False)])
        self._committed = home.files.contents(home.catalog)
        if has_crashed:
            rehearsal = copied(home)
            _seal(rehearsal)
            home.files.plan("death", rehearsal.files.steps.index(("rename", home.catalog / "head")))
            with pytest.raises(Died):
                _seal(home)
        self.files = home.files.contents(home.catalog)

    def check(self, path, bad):
        home = copied(self._home)
        home.files.put(path, bad)
        self._check_answers(home)
        if bad.startswith(self._committed.get(path, b"")):
            _seal(home)
            self._verify(home)
            return
        with pytest.raises(TamperedError):
            self._verify(home)
        with suppress(TamperedError):
            _seal(home)
        # The writer may neither have made the damage good, nor have cleared any sealed byte away.
        with pytest.raises(TamperedError):
            self._verify(home)
        now = home.files.contents(home.catalog)
        for file, data in self._committed.items():
            if file.name != "head":
                assert now[file].startswith(bad[: len(data)] if file == path else data), file

    def _check_answers(self, home):
        with suppress(TamperedError), pad_of(home) as pad:
            assert pad.token == self._token
            for number, truth in ((1, FIRST), (2, SECOND)):
                with suppress(TamperedError):
                    assert values(pad.tree(number).scan()) == truth
                with suppress(TamperedError):
                    assert pad.tree(number).values(list(SECOND)) == list(map(truth.get, SECOND))
                for key in (b"absent", *SECOND):
                    with suppress(TamperedError):
                        entry = pad.tree(number).get(key)
                        assert (entry and entry.value) == truth.get(key)
            assert values(pad.scan_current()) == SECOND | {b"elder": b"ELDER"}

    def _verify(self, home):
        with Origin.open(home) as origin:
            origin.verify(deep=True)


def _seal(home):
    with Origin.open(home) as origin:
        origin.seal()


class Held:
    """All that the origin's only peer holds, so that no other can make up for it."""

    def __init__(self, role, partitions=None):
        self._sites = sites = Sites({"anna": role}, partitions)
        self._is_preserver = role == "preserver"
        sites.seal(*FIRST)
        self._rival = copied(sites.origin)
        with pad_of(self._rival) as pad:
            sealed(pad, b"forged")
            sealed(pad, b"forged too")
        self._token = sites.seal(*_LATER).token
        self._folder = Verifier(sites.peers["anna"], "origin").folder
        held = sites.peers["anna"].files.contents(self._folder)
        self.files = {path: data for path, data in held.items() if data}

    def check(self, path, bad):
        sites = self._sites.copy()
        sites.peers["anna"].files.put(path, bad)
        part = path.relative_to(self._folder).parts[0]
        if part in ("ledger.json", "history"):
            self._check_refuses_a_fork(sites.copy())
        if part == "changes":
            self._check_recovery_is_right_or_refused(sites.copy())
        if part == "ledger.json":
            assert sites.verify().result == "inconclusive"
            assert scrub(sites.peers["anna"], sites.environment)["origin"]
            return
        if self._is_preserver:
            self._check_goes_on_without_blame(sites.copy())
        self._check_scrub_mends(sites, path)

    def _check_refuses_a_fork(self, sites):
        with pad_of(self._rival) as pad, connect(sites.origin, sites.environment) as client:
            replies = client.ask(load_roster(sites.origin).peers)
            standings = {p: r for p, r in replies.items() if isinstance(r, PeerReply)}
            send_token(client, pad, pad.token, standings)
        for _, standing in sites.held()[len(self._sites.standings) :]:
            assert standing.is_damaged or standing.token.token == self._token

    def _check_recovery_is_right_or_refused(self, sites):
        sites.lose_catalog()
        try:
            sites.recover()
        except (TamperedError, InconclusiveError):
            assert not sites.origin.files.exists(sites.origin.catalog)
        else:
            assert sites.entries() == SECOND

    def _check_goes_on_without_blame(self, sites):
        sites.seal(b"elder")
        assert {problem.kind for problem in sites.held_by("anna").problems} <= {"damage"}

    def _check_scrub_mends(self, sites, path):
        peer = sites.peers["anna"]
        is_noticed = scrub(peer, sites.environment)["origin"]
        assert not sites.seal().inconclusive
        assert sites.held_by("anna").problems == []
        now = peer.files.contents(self._folder)
        # The JSON files also hold times. One that is lost is worked out again without a word.
        for file, data in self.files.items():
            if file.suffix != ".json" and now[file] != data:
                # The last byte of a compressed stream has bits that mean nothing.
                assert (file, file.parent.name, is_noticed) == (path, "changes", [])
                sites.lose_catalog()
                sites.recover()
                return
        assert is_noticed or path.name == "copy.json"
        assert not self._is_preserver or sites.held_by("anna").preserved == 2


STORES = {
    **{f"catalog-skip-{skip}": partial(Catalog, skip) for skip in (0, 1, 6)},
    "crashed-catalog": partial(Catalog, 1, has_crashed=True),
    "partitioned-catalog": partial(Catalog, 1, has_crashed=True, partitions=3),
    "partitioned-preserver": partial(Held, "preserver", partitions=3),
    "verifier": partial(Held, "verifier"),
    "preserver": partial(Held, "preserver"),
}
