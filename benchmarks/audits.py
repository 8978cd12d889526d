"""Time whole `icat` commands on bags, beside bagit, hashdeep and openssl.

    python -m benchmarks.audits FOLDER [many small large slow sevenzip bags million sparse repair]
                                [--scale 0.1] [--rounds 5]

Each run builds its bags in FOLDER and deletes them afterwards. Every command starts on a cold page
cache, as an audit always does. Rivals take turns, so that a noisy machine slows them all alike.
"""

import argparse
import hashlib
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.slow_mount import CACHE_SECONDS, CannotMountError, SlowMount

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
CORES = os.cpu_count() or 1
FLOOR_PROCESSES = 16
_FILES_IN_A_FOLDER = 500
_rounds = 5

Command = Sequence[str | Path]


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    # Of the largest single process, as the kernel counts it.
    peak_mib: float

    def show(self, name: str) -> None:
        processor = f"{self.cpu_seconds:8.2f} s of processor"
        print(f"  {name:<34}{self.seconds:8.2f} s{processor}{self.peak_mib:6.0f} MiB")


def run(command: Command, folder: Path | None = None) -> Cost:
    """A command that fails, as an audit does on a mismatch, ends the benchmark."""
    with tempfile.TemporaryFile() as output:
        started = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            output.seek(0)
            raise SystemExit(f"{command} failed:\n{output.read(2000).decode(errors='replace')}")
    return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / KIB)


def race(commands: dict[str, Command], *read: Path, rest: float = 0) -> dict[str, float]:
    """The best time of each command, with `read` not cached. A missing program is left out."""
    present = {name: command for name, command in commands.items() if shutil.which(command[0])}

    def cold(command: Command) -> Cost:
        for bag in read:
            forget(bag)
        time.sleep(rest)
        return run(command)

    rounds = [{name: cold(each) for name, each in present.items()} for _ in range(_rounds)]
    best = {name: min(costs[name] for costs in rounds) for name in present}
    for name, cost in best.items():
        cost.show(name)
    return {name: cost.seconds for name, cost in best.items()}


def judge(what: str, figure: float, *, at_least: float = 0, at_most: float = 0) -> None:
    goal = f"at least {at_least:g}" if at_least else f"at most {at_most:g}"
    is_met = figure >= at_least if at_least else figure <= at_most
    # A difference of two times can come out below zero, and then shows only noise.
    is_met = is_met and figure > 0
    print(f"  {what}: {figure:.2f} (goal: {goal}; {'met' if is_met else 'NOT MET'})")


def icat(home: Path, *arguments: str | Path) -> Command:
    return [sys.executable, "-P", "-m", "icat_admin", "--home", home, *arguments]


def bagit(processes: int, *bags: Path) -> Command:
    options = ["--validate", "--quiet", f"--processes={processes}"]
    return [sys.executable, "-m", "bagit", *options, *bags]


def write_bag(bag: Path, count: float, size: float) -> Path:
    source = random.Random(bag.name)
    numbers = range(max(1, int(count)))
    return write_tag_files(bag, (write_noise(bag, each, int(size), source) for each in numbers))


def write_noise(bag: Path, number: int, size: int, source: random.Random) -> tuple[str, str, int]:
    """In pieces, since a child process starts out with its parent's peak memory."""
    path = f"data/objects/box_{number // _FILES_IN_A_FOLDER:04}/scan_{number:07}.tif"
    if number % _FILES_IN_A_FOLDER == 0:
        (bag / path).parent.mkdir(parents=True)
    digest = hashlib.sha256()
    with (bag / path).open("wb") as file:
        for start in range(0, size, MIB):
            piece = source.randbytes(min(MIB, size - start))
            digest.update(piece)
            file.write(piece)
    return path, digest.hexdigest(), size


def write_tag_files(bag: Path, entries: Iterable[tuple[str, str, int]]) -> Path:
    bag.mkdir(parents=True, exist_ok=True)
    total = count = 0
    with (bag / "manifest-sha256.txt").open("w") as manifest:
        for path, digest, size in entries:
            manifest.write(f"{digest}  {path}\n")
            total, count = total + size, count + 1
    (bag / "bagit.txt").write_text("BagIt-Version: 0.97\nTag-File-Character-Encoding: UTF-8\n")
    (bag / "bag-info.txt").write_text(f"Payload-Oxum: {total}.{count}\n")
    return bag


def registered(folder: Path, bag: Path) -> Path:
    """A new home that holds just this bag."""
    home = folder / f"home-{bag.name}"
    run(icat(home, "register", bag)).show(f"icat register {bag.name}")
    return home


def rivals(folder: Path, store: Path, bags: list[Path]) -> dict[str, Command]:
    """An audit of the store and its start-up, the other programs, and openssl as the floor."""
    # The floor is given the list of files, and so only reads and hashes.
    files = [os.path.join(top, name) for top, _, names in os.walk(store) for name in names]
    (folder / "files").write_text("".join(f"{path}\0" for path in files))
    share = -(-len(files) // FLOOR_PROCESSES)
    xargs = ["xargs", "-0", f"-a{folder / 'files'}", f"-n{share}", f"-P{FLOOR_PROCESSES}"]
    # With many small bags, bagit only loses by starting processes for each.
    counts = sorted({1, 2, CORES}) if len(bags) == 1 else [1]
    return {
        "icat audit": icat(registered(folder, store), "audit"),
        "icat start-up": icat(registered(folder, write_bag(folder / "tiny", 1, 1)), "audit"),
        **{f"bagit --processes={count}": bagit(count, *bags) for count in counts},
        "hashdeep": ["hashdeep", "-c", "sha256", f"-j{CORES}", "-r", store],
        "floor": [*xargs, "openssl", "dgst", "-sha256"],
    }


def write_bags(store: Path, count: float, size: int) -> list[Path]:
    return [write_bag(store / f"bag_{each:05}", 10, size) for each in range(max(1, int(count)))]


def judge_against_floor(best: dict[str, float], at_most: float) -> None:
    ratio = (best["icat audit"] - best["icat start-up"]) / best["floor"]
    judge("times the floor, start-up aside", ratio, at_most=at_most)


def many(folder: Path, scale: float) -> None:
    """2,000 bags of 10 files of 4 KiB"""
    store = folder / "many"
    best = race(rivals(folder, store, write_bags(store, 2000 * scale, 4 * KIB)), store)
    judge("times as fast as bagit", best["bagit --processes=1"] / best["icat audit"], at_least=2)
    if "hashdeep" in best:
        judge("times as fast as hashdeep", best["hashdeep"] / best["icat audit"], at_least=1)


def small(folder: Path, scale: float) -> None:
    """One bag of 20,000 files of 4 KiB"""
    bag = write_bag(folder / "small", 20_000 * scale, 4 * KIB)
    judge_against_floor(race(rivals(folder, bag, [bag]), bag), 1.2)


def large(folder: Path, scale: float) -> None:
    """One bag of 8 files of 128 MiB"""
    bag = write_bag(folder / "large", 8, 128 * MIB * scale)
    judge_against_floor(race(rivals(folder, bag, [bag]), bag), 1.1)


def slow(folder: Path, scale: float) -> None:
    """100 bags of 10 files of 4 KiB, on a mount that takes 3 ms for each call"""
    source, store = folder / "source", folder / "slow"
    bags = [store / bag.name for bag in write_bags(source, 100 * scale, 4 * KIB)]
    try:
        with SlowMount(source, store, 0.003) as mount:
            commands = rivals(folder, store, bags)
            # The kernel keeps no file of this mount once it is closed, and its names only briefly.
            best = race(commands, rest=CACHE_SECONDS)
            files = sum(len(names) for _, _, names in os.walk(source))
            for name in ("icat audit", "floor"):
                time.sleep(CACHE_SECONDS)
                mount.calls()
                run(commands[name])
                calls = mount.calls()
                peak = calls.pop("peak")
                print(f"  {name}: {calls.total() / files:.1f} calls a file, up to {peak} at once")
    except CannotMountError as error:
        print(f"  Not run: {error}.")
        return
    judge("times the floor", best["icat audit"] / best["floor"], at_most=2)


def sevenzip(folder: Path, scale: float) -> None:
    """An intact 1 GiB 7z (bzip2)"""
    bag = write_bag(folder / "aip", 256 * scale, 4 * MIB)
    archive = folder / "aip.7z"
    run(["7z", "a", "-m0=bzip2", "-mx=1", "-mmt=on", archive, bag.name], folder)
    shutil.rmtree(bag)
    home = registered(folder, archive)
    unpacking = run(["7z", "x", archive], folder).seconds
    print(f"  {'7z x':<34}{unpacking:8.2f} s")
    best = race(
        {
            "icat audit": icat(home, "audit"),
            "bagit": bagit(CORES, bag),
            "openssl, on the archive": ["openssl", "dgst", "-sha256", archive],
        },
        bag,
        archive,
    )
    speed_up = (unpacking + best["bagit"]) / best["icat audit"]
    judge("times as fast as unpacking and bagit", speed_up, at_least=20)


def forget(bag: Path) -> None:
    """Drop its files from the page cache, which might hold a small bag whole and not a large."""
    os.sync()
    # Not rglob, whose memory the next child process would start out with.
    files = (os.path.join(top, name) for top, _, names in os.walk(bag) for name in names)
    for path in files if bag.is_dir() else [str(bag)]:
        descriptor = os.open(path, os.O_RDONLY)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        os.close(descriptor)


def register_and_audit(folder: Path, bag: Path) -> dict[str, Cost]:
    home = folder / f"home-{bag.name}"
    commands = {"register": icat(home, "register", bag), "audit": icat(home, "audit")}
    if bag.is_file():
        # A plain audit of an intact archive does not unpack it.
        name = bag.name.partition(".")[0]
        commands["audit --deep"] = icat(home, "audit", "--deep", name)
    costs = {}
    for title, command in commands.items():
        forget(bag)
        costs[title] = run(command)
        costs[title].show(f"icat {title} {bag.name}")
    shutil.rmtree(home)
    return costs


def judge_growth(folder: Path, tenth: Path, whole: Path) -> dict[str, Cost]:
    before, after = register_and_audit(folder, tenth), register_and_audit(folder, whole)
    for command, cost in after.items():
        judge(f"{command}, times a tenth", cost.seconds / before[command].seconds, at_most=12)
    return after


def judge_memory(costs: dict[str, Cost]) -> None:
    judge("peak MiB", max(cost.peak_mib for cost in costs.values()), at_most=300)


def bags(folder: Path, scale: float) -> None:
    """10,000 bags of 10 files"""
    for store, count in (("tenth", 1000), ("whole", 10_000)):
        write_bags(folder / store, count * scale, KIB)
    judge_growth(folder, folder / "tenth", folder / "whole")


def million(folder: Path, scale: float) -> None:
    """A million files, as a directory and as a tar.gz with its manifest last"""
    for name, count in (("tenth", 100_000), ("whole", 1_000_000)):
        write_bag(folder / name, count * scale, 64)
        order = ("data", "bagit.txt", "bag-info.txt", "manifest-sha256.txt")
        run(["tar", "-czf", f"{name}.tar.gz", *(f"{name}/{part}" for part in order)], folder)
    for extension in ("", ".tar.gz"):
        tenth, whole = folder / f"tenth{extension}", folder / f"whole{extension}"
        costs = judge_growth(folder, tenth, whole)
        judge_memory(costs)
        judge("peak MiB of an audit", costs["audit"].peak_mib, at_most=100)


def sparse(folder: Path, scale: float) -> None:
    """One sparse file of 20 GiB"""
    image, size = folder / "sparse/data/disk.img", int(20 * GIB * scale)
    image.parent.mkdir(parents=True)
    with image.open("w+b") as file:
        file.truncate(size)
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    bag = write_tag_files(folder / "sparse", [("data/disk.img", digest, size)])
    judge_memory(register_and_audit(folder, bag))


def repair(folder: Path, scale: float) -> None:
    """One damaged file among 100,000 of 4 KiB, with a second copy"""
    bag, _ = (write_bag(folder / store / "bag", 100_000 * scale, 4 * KIB) for store in "ab")
    home = registered(folder, bag)
    run(icat(home, "register", folder / "b/bag"))
    stores = (f'[[stores]]\nname = "{n}"\npath = "{folder / n}"\nrepair = true\n' for n in "ab")
    (home / "icat.toml").write_text("".join(stores))
    audit, mend = icat(home, "audit", "--store", "a"), icat(home, "repair", "bag", "--yes")
    victim = next((bag / "data/objects/box_0000").iterdir())
    costs: dict[str, list[Cost]] = {"audit": [], "repair": [], "repair with no audit first": []}
    for _ in range(3):
        costs["audit"].append(run(audit))
        victim.write_bytes(b"rot")
        if subprocess.run(audit, capture_output=True, check=False).returncode != 1:
            raise SystemExit("The audit did not find the damage.")
        costs["repair"].append(run(mend))
        victim.write_bytes(b"rot")
        costs["repair with no audit first"].append(run(mend))
    run(icat(home, "audit"))
    best = {name: min(each) for name, each in costs.items()}
    for name, cost in best.items():
        cost.show(f"icat {name}")
    judge(
        "times the audit of that copy", best["repair"].seconds / best["audit"].seconds, at_most=2.5
    )
    judge("MiB", max(cost.peak_mib for cost in costs["repair"]), at_most=200)


BENCHMARKS: dict[str, Callable[[Path, float], None]] = {
    each.__name__: each
    for each in (many, small, large, slow, sevenzip, bags, million, sparse, repair)
}


def main() -> None:
    global _rounds
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, help="needs 6 GB of space and 1.2 million inodes")
    parser.add_argument("names", nargs="*", help=f"of {', '.join(BENCHMARKS)}; all by default")
    parser.add_argument("--scale", type=float, default=1, help="a fraction of the stated sizes")
    parser.add_argument("--rounds", type=int, default=_rounds, help="turns for each rival")
    arguments = parser.parse_args()
    _rounds = arguments.rounds
    if unknown := set(arguments.names) - BENCHMARKS.keys():
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or BENCHMARKS:
        print(f"{BENCHMARKS[name].__doc__}, at scale {arguments.scale:g} on {CORES} cores")
        with tempfile.TemporaryDirectory(dir=arguments.folder.resolve()) as folder:
            # An installed package has its bytecode at hand, so a checkout should too.
            os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
            os.environ["PYTHONPYCACHEPREFIX"] = os.path.join(folder, "bytecode")
            run(icat(Path(folder, "warm-up"), "register", write_bag(Path(folder, "first"), 1, 1)))
            run(icat(Path(folder, "warm-up"), "audit"))
            BENCHMARKS[name](Path(folder), arguments.scale)


if __name__ == "__main__":
    main()
