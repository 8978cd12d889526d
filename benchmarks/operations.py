"""Time the catalog's other operations.

    python -m benchmarks.operations FOLDER [--each 25000] [--snapshots 40]

FOLDER is one that `benchmarks.growth` has filled, and gains a few bags. Replay and recovery use a
catalog of their own, of the given size.
"""

import argparse
import random
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from itertools import islice
from pathlib import Path
from statistics import fmean, median

from benchmarks import audits
from benchmarks.workload import VALUE_SIZE, hash_time, url_entries, url_key
from icat_admin.demo.stage import archive_with_peers
from icat_plugin import Catalog
from icat_plugin.base.files import DISK
from icat_plugin.origin import Origin
from icat_plugin.peers.witnessing.known import last_agreed
from icat_plugin.treappad import Pad

_BAG_FILES = 50_000
_ROUNDS = 5


def timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def show_rate(what: str, entries: int, seconds: float) -> None:
    print(f"  {what}: {seconds / entries / hash_time():.1f} H, {entries / seconds:,.0f} a second")


def proof_sizes(home: Path) -> None:
    with closing(Pad(DISK, home / "catalog")) as pad:
        tree, newest = pad.tree(), pad.token.number
        keys = [url_key(random.randrange(tree.count // 2)).encode() for _ in range(1000)]
        sizes = {
            "membership": [tree.prove_members(key) for key in keys],
            "absence": [tree.prove_range(key + b"?") for key in keys],
            "a record": [pad.history.prove_record(number) for number in range(newest)],
            "extension": [pad.history.prove_extension(number) for number in range(newest)],
        }
    print(f"Proofs, with {tree.count:,} entries in {newest} snapshots")
    for name, proofs in sizes.items():
        print(f"  {name}: {fmean(map(len, proofs)):,.0f} bytes")


def commands(home: Path, scratch: Path) -> None:
    print("Whole commands, against a catalog that is all but empty")
    homes = {"empty": scratch / "empty", "full": home}
    seconds: dict[tuple[str, str], list[float]] = {}
    for _ in range(_ROUNDS):
        bag = audits.write_bag(scratch / f"bag-{random.getrandbits(48):x}", 10, audits.KIB)
        for name, each in homes.items():
            for command in (["register", bag], ["status"]):
                cost = audits.run(audits.icat(each, *command))
                seconds.setdefault((str(command[0]), name), []).append(cost.seconds)
    for command in ("register", "status"):
        empty, full = (median(seconds[command, name]) for name in homes)
        audits.judge(f"{command}, {full:.2f} s over {empty:.2f} s", full / empty, at_most=2)


def bags(home: Path) -> None:
    print(f"Bags of {_BAG_FILES:,} adjacent keys, the median of {_ROUNDS}")
    with Catalog.open(home) as catalog:
        rounds = [_one_bag(catalog, f"bag-{random.getrandbits(128):x}/") for _ in range(_ROUNDS)]
        for what, seconds in zip(
            ("insert and seal", "scan"), zip(*rounds, strict=True), strict=True
        ):
            show_rate(what, _BAG_FILES, median(seconds))
        scattered = timed(lambda: sum(1 for _ in islice(catalog.scan("http"), _BAG_FILES)))
        show_rate("scan of keys that came in random order", _BAG_FILES, scattered)


def _one_bag(catalog: Catalog, prefix: str) -> tuple[float, float]:
    files = [(f"{prefix}data/{n:07}.tif", random.randbytes(VALUE_SIZE)) for n in range(_BAG_FILES)]
    insert = timed(lambda: (catalog.put_many(files), catalog.seal()))
    return insert, timed(lambda: sum(1 for _ in catalog.scan(prefix)))


def replay_and_recovery(scratch: Path, each: int, snapshots: int) -> None:
    total = each * snapshots
    print(f"A catalog of {total:,} entries in {snapshots} snapshots, with four peers on loopback")
    with archive_with_peers(scratch) as home:
        with Origin.create(home) as origin:
            for start in range(0, total, each):
                origin.pad.write(
                    (k.encode(), v, False) for k, v in url_entries(start, start + each)
                )
                origin.pad.seal(time.time())
            show_rate("a preserver's replay", total, _replay(origin.pad, scratch / "copy"))
            # Not a verify, which would replay all that the preservers have not yet confirmed.
            while origin.seal().token.number != last_agreed(home)[1]:
                time.sleep(5)
        shutil.rmtree(home.catalog)
        show_rate("recovery", total, timed(lambda: Catalog.recover(home)))


def _replay(source: Pad, folder: Path) -> float:
    seconds = 0.0
    with closing(Pad.create(DISK, folder, source.history.record(0), source.salt)) as copy:
        for record in source.history.records(1):
            changes = list(source.changes(record.number))
            started = time.perf_counter()
            copy.replay(record, changes)
            seconds += time.perf_counter() - started
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--each", type=int, default=25_000, help="entries in a snapshot")
    parser.add_argument("--snapshots", type=int, default=40)
    arguments = parser.parse_args()
    home = arguments.folder / "home"
    with tempfile.TemporaryDirectory(dir=arguments.folder.resolve()) as scratch:
        proof_sizes(home)
        commands(home, Path(scratch))
        bags(home)
        replay_and_recovery(Path(scratch), arguments.each, arguments.snapshots)


if __name__ == "__main__":
    main()
