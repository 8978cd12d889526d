"""Grow a catalog on the paper's workload, timing inserts, seals and lookups at each snapshot.

    python -m benchmarks.growth FOLDER [--skip N] [--each 25000] [--snapshots 365] [--lookups N]
                                       [--partitions K] [--hurry]

Run again on the same folder, it goes on from where it stopped. The paper's size is --each 250000.
With partitions, it looks up by `get_many`. With --hurry it times nothing, and takes 6 GiB of memory
to write the same bytes about twice as fast. A run without it can then time the next snapshots.
It uses only the public `Catalog`, so that `benchmarks.releases` can run it on release 0.1 too.
"""

import argparse
import json
import random
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from statistics import fmean, median
from typing import Any

from benchmarks.workload import folder_size, hash_time, peak_memory_mib, url_entries, url_key
from icat_plugin import Catalog, treappad

Row = dict[str, Any]
LookUp = Callable[[list[str]], Iterable[object]]
_HASHES = 40_000


def grow(
    folder: Path, skip: int, each: int, snapshots: int, lookups: int, partitions: int, hurry: bool
) -> list[Row]:
    home, log = folder / "home", folder / "growth.jsonl"
    code = treappad.describe_kernel() if hasattr(treappad, "describe_kernel") else "release 0.1"
    if "out of date" in code:
        raise SystemExit("The kernel is out of date. Run `make kernel` first.")
    # Release 0.1 knows neither partitions nor `get_many`.
    shape = {"skip": skip} | ({"partitions": partitions} if partitions > 1 else {})
    code += f", {partitions} partitions" if partitions > 1 else ""
    run = {"code": code, "skip": skip, "each": each}
    rows = read_rows(folder) if log.exists() else []
    if rows and (began := {name: rows[0].get(name) for name in run}) != run:
        raise SystemExit(f"{folder} was begun with {began}, so it cannot go on with {run}.")
    if rows and not home.exists():
        raise SystemExit(f"The catalog of {folder} was deleted, so it cannot go on.")
    with Catalog.open(home) if home.exists() else Catalog.create(home, **shape) as catalog:
        look_up = catalog.get_many if partitions > 1 else partial(map, catalog.get)
        # The seal closes a batch that an interrupted run left open.
        for done in range(catalog.seal().number, snapshots):
            if hurry:
                catalog.put_many(url_entries(done * each, (done + 1) * each))
                catalog.seal()
                continue
            row = run | measure_snapshot(
                catalog, look_up, done, each, lookups or max(1, each * 2 // 5)
            )
            rows.append(row | {"bytes": folder_size(home / "catalog") / row["entries"]})
            # Whole or not at all, so that an interruption leaves no half line.
            draft = log.with_suffix(".new")
            draft.write_text("".join(f"{json.dumps(row)}\n" for row in rows))
            draft.replace(log)
    return rows


def measure_snapshot(catalog: Catalog, look_up: LookUp, done: int, each: int, lookups: int) -> Row:
    total = (done + 1) * each
    entries, units = url_entries(done * each, total), [hash_time(_HASHES)]
    row = _timed("insert", each, lambda: (catalog.put_many(entries), catalog.seal()))
    entries.clear()

    units.append(hash_time(_HASHES))
    chooser = random.Random(done)
    keys = [url_key(chooser.randrange(total)) for _ in range(lookups)]
    row |= _timed("lookup", lookups, lambda: _require_all(look_up(keys)))
    # The median, so that a slow moment of the machine does not flatter the figures in H.
    unit = median([*units, hash_time(_HASHES)])
    return {"entries": total, "h": unit, **row, "memory": peak_memory_mib()}


def _require_all(entries: Iterable[object]) -> None:
    if not all(entries):
        raise SystemExit("A key that was put is absent.")


def _timed(name: str, count: int, work: Callable[[], object]) -> Row:
    """The seconds for each of so many operations: by the clock, and of the processor."""
    wall, processor = time.perf_counter(), time.process_time()
    work()
    return {
        name: (time.perf_counter() - wall) / count,
        f"{name}_cpu": (time.process_time() - processor) / count,
    }


def read_rows(folder: Path) -> list[Row]:
    return [json.loads(line) for line in (folder / "growth.jsonl").read_text().splitlines()]


def rate(rows: list[Row], field: str) -> float:
    return 1 / fmean(row[field] for row in rows)


def summarise(rows: list[Row]) -> None:
    last = rows[-1]
    print(
        f"{last['code']}, skip {last['skip']}, {last['entries']:,} entries, "
        f"H = {1 / rate(rows, 'h'):.2e} s"
    )
    for work in ("insert", "lookup"):
        for name, chosen in (("mean", rows), ("last ten", rows[-10:])):
            by_processor = rate(chosen, f"{work}_cpu")
            print(
                f"  {work}, {name}: {rate(chosen, work):,.0f} a second; in processor time "
                f"{by_processor:,.0f} a second, or {rate(chosen, 'h') / by_processor:.0f} H"
            )
    print(f"  {last['bytes']:.0f} bytes an entry, peak {max(r['memory'] for r in rows):.0f} MiB")


def add_sizes(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path)
    parser.add_argument("--skip", type=int, default=1)
    parser.add_argument("--each", type=int, default=25_000, help="entries in a snapshot")
    parser.add_argument("--snapshots", type=int, default=365)
    parser.add_argument(
        "--lookups", type=int, default=0, help="after each seal; by default 0.4 x each"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_sizes(parser)
    parser.add_argument("--partitions", type=int, default=1)
    parser.add_argument("--plain", action="store_true", help="do without the compiled kernel")
    parser.add_argument("--hurry", action="store_true", help="only grow, with a large cache")
    options = vars(parser.parse_args())
    if options["hurry"]:
        from icat_plugin.treappad.tree import nodes

        nodes.CACHE_BYTES = 5 << 30
    if options.pop("plain"):
        from icat_plugin.treappad.tree import kernel

        kernel.implementation = kernel.PlainNodes
    rows = grow(**options)
    if not options["hurry"]:
        summarise(rows)
