"""Single steps under a power cut. In the sweep, a later sync of the same folder can hide theirs."""

import os
import random
from contextlib import suppress

import pytest

from icat_plugin.base.errors import TamperedError
from icat_plugin.base.files import DISK
from icat_plugin.base.home import Home
from icat_plugin.catalog_folder import swap_in
from icat_plugin.origin import Origin
from icat_plugin.peers.serving.origins import leave_fork, scrub
from icat_plugin.peers.witnessing.known import receipts_at
from icat_plugin.treappad import Pad
from icat_plugin.treappad.checks import check_deep
from icat_plugin.treappad.pad import first_record
from tests.support.pads import SALT, TIME, sealed
from tests.torture.disk import Died, Disk
from tests.torture.sites import ROOT, MovedHome, established, pad_of, values

FIRST = first_record("Example", SALT, TIME)


def new_home():
    home = Home(ROOT / "home", Disk())
    Pad.create(home.files, home.catalog, FIRST, SALT).close()
    return home


def deaths(begin, act, times=1):
    """Homes whose process has died at each step of `act` in turn."""
    whole = begin()
    start = len(whole.files.steps)
    act(whole)
    for point in [*range(len(whole.files.steps) - start)] * times:
        home = begin()
        home.files.plan("death", point)
        with suppress(Died):
            act(home)
        assert home.files.has_struck
        home.files.mend()
        yield home


def seal_apple(home):
    with pad_of(home) as pad:
        return pad.seal(TIME) if pad.current(b"apple") else sealed(pad, b"apple")


def test_the_real_disk_syncs_a_file_and_then_its_folder(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    DISK.replace_bytes(tmp_path / "head", b"new")
    assert synced == [(tmp_path / "head").stat().st_ino, tmp_path.stat().st_ino]


def test_a_new_catalog_and_the_mark_that_it_was_started_are_durable():
    home = new_home()
    home.files.cut_power()
    Origin.open(home).close()
    home.files.cut_power()
    home.files.restore(home.catalog)
    with pytest.raises(TamperedError, match="gone"):
        Origin.open_or_create(home)


def test_a_head_is_never_durable_before_the_new_files_that_it_needs():
    chance = random.Random(0)
    for home in deaths(new_home, seal_apple, times=12):
        home.files.cut_power(chance)
        with pad_of(home) as pad:
            check_deep(pad)
            assert values(pad.scan_current()) in ({}, {b"apple": b"APPLE"})


def test_a_seal_that_finds_its_work_done_by_a_dead_one_makes_that_durable():
    for home in deaths(new_home, seal_apple):
        token = seal_apple(home)
        home.files.cut_power()
        with pad_of(home) as pad:
            assert pad.token == token


def with_rebuilt():
    home = new_home()
    home.files.put(home.catalog / "which", b"old")
    Pad.create(home.files, home.path / "recovery" / "catalog", FIRST, SALT).close()
    home.files.put(home.path / "recovery" / "catalog" / "which", b"new")
    return home


def swap(home):
    swap_in(home, home.path / "recovery" / "catalog")


def places(home):
    found = home.files.contents(home.path).items()
    return {data: path.parent.name for path, data in found if path.name == "which"}


def test_a_swap_of_catalogs_never_loses_the_old_one_and_is_durable_when_done():
    swapped = {b"new": "catalog", b"old": "catalog.replaced-1"}
    chance = random.Random(0)
    for home in deaths(with_rebuilt, swap, times=20):
        home.files.cut_power(chance)
        Origin.open(home).close()
        assert places(home) == swapped or places(home).get(b"old") == "catalog"
    home = with_rebuilt()
    swap(home)
    home.files.cut_power()
    assert places(home) == swapped


def moved_with_rebuilt():
    home = MovedHome(ROOT / "home", Disk())
    home.files.ensure_folder(home.path)
    for folder, which in ((home.catalog, b"old"), (home.catalog / "built" / "catalog", b"new")):
        Pad.create(home.files, folder, FIRST, SALT).close()
        home.files.put(folder / "which", which)
    return home


def test_a_swap_in_a_moved_folder_never_mixes_the_catalogs_and_is_durable_when_done():
    def swap_there(home):
        swap_in(home, home.catalog / "built" / "catalog")

    def names(home, folder):
        return {path.name for path in home.files.contents(folder) if path.parent == folder}

    def is_swapped(home):
        kept = home.catalog / "catalog.replaced-1"
        which = home.files.read_bytes(home.catalog / "which", 3)
        assert names(home, home.catalog) == whole
        if which == b"new":
            assert (names(home, kept), home.files.read_bytes(kept / "which", 3)) == (whole, b"old")
        return which == b"new"

    chance, done = random.Random(0), moved_with_rebuilt()
    whole = names(done, done.catalog)
    for home in deaths(moved_with_rebuilt, swap_there, times=20):
        home.files.cut_power(chance)
        Origin.open(home).close()
        is_swapped(home)
    swap_there(done)
    done.files.cut_power()
    assert is_swapped(done)


def test_receipts_are_durable():
    sites = established().copy()
    sites.origin.files.restore(sites.origin.path / "peers")
    token = sites.verify().token
    sites.origin.files.cut_power()
    assert len(receipts_at(sites.origin, token)) == 4


def test_a_fork_that_was_left_stays_left():
    sites = established().copy()
    leave_fork(sites.peers["clara"], "origin")
    sites.peers["clara"].files.cut_power()
    assert sites.held_by("clara").snapshot is None


def test_a_change_set_in_anothers_place_is_mended_for_good():
    sites = established().copy()
    anna = sites.peers["anna"]
    held = anna.files.contents(ROOT)
    first, second = (path for path in held if path.parent.name == "changes")
    anna.files.put(second, held[first])
    assert scrub(anna, sites.environment) == {
        "origin": ["The change set of snapshot 2 was damaged, and is mended."]
    }
    anna.files.cut_power()
    assert anna.files.contents(second) == {second: held[second]}
