"""Grow a catalog on the paper's workload, timing inserts, seals and lookups at each snapshot.

    python -m benchmarks.growth FOLDER [--skip N] [--each 25000] [--snapshots 365] [--lookups N]

Run again on the same folder, it goes on from where it stopped. The paper's size is --each 250000.
"""

import argparse
import json
import random
import time
from pathlib import Path
from statistics import fmean, median

from benchmarks.workload import folder_size, hash_time, peak_memory_mib, url_entries, url_key
from icat_plugin import Catalog
from icat_plugin.treappad.format.layout import DEFAULT_SKIP

Row = dict[str, float]
_HASHES = 40_000


def grow(folder: Path, skip: int, each: int, snapshots: int, lookups: int) -> list[Row]:
    home, log = folder / "home", folder / "growth.jsonl"
    with Catalog.open(home) if home.exists() else Catalog.create(home, skip=skip) as catalog:
        # The seal closes a batch that an interrupted run left open.
        for done in range(catalog.seal().number, snapshots):
            row = measure_snapshot(catalog, done, each, lookups or max(1, each * 2 // 5))
            row |= {"skip": skip, "bytes": folder_size(home / "catalog") / row["entries"]}
            with log.open("a") as lines:
                print(json.dumps(row), file=lines)
    return read_rows(folder)


def measure_snapshot(catalog: Catalog, done: int, each: int, lookups: int) -> Row:
    total = (done + 1) * each
    entries, units = url_entries(done * each, total), [hash_time(_HASHES)]
    started = time.perf_counter()
    catalog.put_many(entries)
    catalog.seal()
    insert = (time.perf_counter() - started) / each
    del entries

    units.append(hash_time(_HASHES))
    chooser = random.Random(done)
    keys = [url_key(chooser.randrange(total)) for _ in range(lookups)]
    started = time.perf_counter()
    found = sum(catalog.get(key) is not None for key in keys)
    lookup = (time.perf_counter() - started) / len(keys)
    if found != len(keys):
        raise SystemExit("A key that was put is absent.")
    # The median, so that a slow moment of the machine does not flatter the figures in H.
    unit = median([*units, hash_time(_HASHES)])
    times = {"h": unit, "insert": insert, "lookup": lookup}
    return {"entries": total, **times, "memory": peak_memory_mib()}


def read_rows(folder: Path) -> list[Row]:
    return [json.loads(line) for line in (folder / "growth.jsonl").read_text().splitlines()]


def summarise(rows: list[Row]) -> None:
    last = rows[-1]
    print(
        f"skip {last['skip']}, {last['entries']:,} entries, H = {fmean(r['h'] for r in rows):.2e} s"
    )
    for work in ("insert", "lookup"):
        for name, chosen in (("mean", rows), ("last ten", rows[-10:])):
            seconds = fmean(row[work] for row in chosen)
            in_h = seconds / fmean(row["h"] for row in chosen)
            print(f"  {work}, {name}: {in_h:.0f} H, {1 / seconds:,.0f} a second")
    print(f"  {last['bytes']:.0f} bytes an entry, peak {max(r['memory'] for r in rows):.0f} MiB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--skip", type=int, default=DEFAULT_SKIP)
    parser.add_argument("--each", type=int, default=25_000, help="entries in a snapshot")
    parser.add_argument("--snapshots", type=int, default=365)
    parser.add_argument(
        "--lookups", type=int, default=0, help="after each seal; by default 0.4 x each"
    )
    summarise(grow(**vars(parser.parse_args())))
