"""Strike at every write, sync and rename of an operation, then try again and cut the power."""

import logging
import random
import tempfile
from collections import Counter
from contextlib import suppress

from icat_plugin.base.errors import InconclusiveError
from tests.support.bags import bag_called, write_bag
from tests.torture.disk import FAULTS, Died
from tests.torture.limits import time_limit
from tests.torture.operations import OPERATIONS


def long_form(options):
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        bags = write_bags(folder)
        for name in options.only or OPERATIONS:
            points, counts = fault_points(name, bags), Counter()
            for trial in trials(len(points), options.cuts):
                try_fault(name, bags, *trial)
                counts["trials"] += 1
            yield name, {"fault points": len(points), **counts}


def write_bags(folder):
    return [write_bag(folder, name, bag_called(name)) for name in ("earlier", "first", "second")]


def fault_points(name, bags):
    operation = OPERATIONS[name](bags)
    start = len(operation.disk.steps)
    assert operation.run()
    return operation.disk.steps[start:]


def trials(points, cuts):
    """Each as (point, fault, cut).

    A "total" cut drops all that is unsynced, a "late" one does so after a reader has come by, and
    "bytes" spares the names. A numbered cut seeds what it drops, tears and reorders.
    """
    for point in range(points):
        yield from ((point, fault, "none") for fault in FAULTS)
        yield point, "error", "total"
        yield from ((point, "death", cut) for cut in ("total", "late", "bytes", *range(cuts)))


def try_fault(name, bags, point, fault, cut):
    operation = OPERATIONS[name](bags)
    disk, start, is_acknowledged = operation.disk, len(operation.disk.steps), False
    disk.plan(fault, point)
    try:
        with time_limit(20):
            # Any other error would be a false alarm, or a crash of the program's own making.
            with suppress(Died, OSError, InconclusiveError):
                is_acknowledged = operation.run()
            assert disk.has_struck
            disk.mend()
            if cut == "late":
                operation.look()
            if cut != "none":
                chance = random.Random(f"{point} {cut}") if isinstance(cut, int) else None
                disk.cut_power(chance, keep_names=cut == "bytes")
            operation.check(is_acknowledged)
            # What the fault left may be visible and yet not durable. Nothing may be built on that.
            assert operation.run() or operation.run()
            disk.cut_power()
            operation.check(is_acknowledged=True)
    except BaseException as error:
        step = disk.steps[start + point : start + point + 1]
        error.add_note(f"In {name}: {fault} at point {point} {step}, with cut {cut}.")
        raise
