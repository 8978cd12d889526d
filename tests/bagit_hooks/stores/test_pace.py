"""How many reads a store gets at once, counted by a mount of our own."""

import os

import pytest

from bagit_hooks.stores.mounts import resolve_promptly
from benchmarks.slow_mount import CannotMountError, SlowMount
from tests.bagit_hooks.helpers import bag_of, results
from tests.support.bags import write_bag


@pytest.fixture
def mount(store, tmp_path):
    for name in "ab":
        write_bag(store, name, bag_of(*(f"box{n % 3}/{name}{n}" for n in range(12))))
    try:
        with SlowMount(store, tmp_path / "far", 0.02) as mount:
            yield mount
    except CannotMountError as error:
        pytest.skip(str(error))


def test_a_slow_store_gets_many_calls_at_once_within_its_setting(icat, mount, store, configure):
    icat("register", mount.path)
    (store / "b/data/box1/b4").write_text("Rot.")
    peaks = []
    for parallel in (64, 2):
        configure(f'[[stores]]\npath = "{mount.path}"\nparallel = {parallel}')
        mount.calls()
        assert results(icat("audit", code=1)) == {"a": "ok", "b": "damaged"}
        calls = mount.calls()
        # Once for each file. But the system may reclaim a page before it is used, and ask again.
        files = sum(len(names) for _, _, names in os.walk(store))
        assert files <= calls["read"] < files * 1.25
        peaks.append(calls["peak"])
    # The kernel releases files by itself, while the next calls are made.
    assert peaks[0] > peaks[1]
    assert peaks[1] <= 6


@pytest.mark.parametrize(
    "path", ["link/a", "link/../store/./a/", "loop/x", "far/a", "none/../link"]
)
def test_a_store_is_spelled_as_the_system_resolves_it(mount, store, tmp_path, path):
    (tmp_path / "link").symlink_to("store")
    (tmp_path / "loop").symlink_to(tmp_path / "loop")
    assert resolve_promptly(f"{tmp_path}/{path}") == os.path.realpath(f"{tmp_path}/{path}")
