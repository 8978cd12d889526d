"""A seeded share of the fault sweep, and the faults that it has found."""

import random

import pytest

from tests.torture.operations import OPERATIONS
from tests.torture.sweep import fault_points, trials, try_fault, write_bags


@pytest.fixture(scope="module")
def bags(tmp_path_factory):
    return write_bags(tmp_path_factory.mktemp("bags"))


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_promises_hold_after_a_fault(name, bags):
    every = list(trials(len(fault_points(name, bags)), cuts=2))
    for trial in random.Random(name).sample(every, 8):
        try_fault(name, bags, *trial)


@pytest.mark.parametrize("name", OPERATIONS)
def test_what_was_acknowledged_outlasts_a_power_cut(name, bags):
    operation = OPERATIONS[name](bags)
    assert operation.run()
    operation.disk.cut_power()
    operation.check(is_acknowledged=True)


def test_a_change_set_whose_sync_failed_is_not_confirmed_on_a_second_sync(bags):
    steps = enumerate(fault_points("preserve", bags))
    [point] = [n for n, (kind, path) in steps if (kind, path.parent.name) == ("sync", "changes")]
    try_fault("preserve", bags, point, "error", "none")


def test_a_recovery_that_finds_the_catalog_built_by_a_dead_one_makes_it_durable(bags):
    steps = enumerate(fault_points("recover-missing", bags))
    *_, last = (n for n, (kind, path) in steps if (kind, path.name) == ("rename", "head"))
    try_fault("recover-missing", bags, last + 1, "death", "none")


def test_a_repair_makes_durable_the_renames_of_one_that_failed(bags):
    steps = list(enumerate(fault_points("repair", bags)))
    renames = [n for n, (kind, path) in steps if kind == "rename" and "home" not in path.parts]
    for point in renames:
        try_fault("repair", bags, point + 1, "error", "none")
    assert renames


def test_a_repair_makes_a_folder_only_once_the_file_in_its_way_is_kept(bags):
    steps = enumerate(fault_points("repair", bags))
    [point] = [
        n
        for n, (kind, path) in steps
        if kind != "sync" and path.parts[-4:] == ("shelf", "maps", "data", "maps")
        if ".icat-repair" not in path.parts
    ]
    for cut in range(16):
        try_fault("repair", bags, point + 1, "death", cut)
