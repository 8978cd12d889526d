"""Time `find`, `list --short-of-copies` and `status` at a large site: python -m benchmarks.copies

Made-up packages of 20 different files each are written to a real catalog and audit log, as a
registration writes them. All but one in a hundred have the two copies that the policy asks for.
Each command then runs as a process of its own, so the times include Python's start.
"""

import argparse
import hashlib
import json
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from bagit_hooks.operations.session import open_session
from bagit_hooks.packages.records import Event
from bagit_hooks.reading.orders import ReadFacts, Reading
from benchmarks.pages import package_id
from icat_plugin.base.home import Home

FILES = 20
BATCH = 1000
ROUNDS = 3


def digest(package: int, file: int) -> bytes:
    return hashlib.sha256(b"%d %d" % (package, file)).digest()


def reading_of(number: int) -> Reading:
    rows = [
        (b"data/objects/scan-%06d-%02d.tif" % (number, file), 1000 + file, digest(number, file))
        for file in range(FILES)
    ]
    return Reading(ReadFacts("listed", algorithms=("sha256",)), rows.__iter__)


def fill(home: Home, packages: int) -> None:
    with open_session(home, "benchmark", may_create=True) as session:
        for first in range(0, packages, BATCH):
            with session.writing():
                for number in range(first, min(first + BATCH, packages)):
                    name, load = package_id(number), session.holdings.load
                    event = Event("registered", place=f"/srv/a/box-{number}", root="/srv/a")
                    session.record_version(load(name), event, reading_of(number))
                    if number % 100:
                        event = Event("copy", place=f"/srv/b/box-{number}", root="/srv/b")
                        session.record(load(name), event)
            if first % (10 * BATCH) == 0:
                session.finish()
        session.finish()
    home.settings_file.write_text("[copies]\nminimum = 2\n")


def processor_seconds() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def measure(home: Home, packages: int) -> None:
    last = packages - 1
    commands = {
        "find, by digest": (["find", digest(last, 7).hex()], "matches", 1),
        "find, by file name": (["find", f"scan-{last:06}-07"], "matches", 1),
        "list --short-of-copies": (["list", "--short-of-copies"], "packages", -(-packages // 100)),
        "status": (["status"], "stores", 2),
    }
    for title, (words, field, expected) in commands.items():
        command = [sys.executable, "-m", "icat_admin", *words, "--json", "--home", str(home.path)]
        clock, processor = [], []
        for _ in range(ROUNDS):
            started, used = time.perf_counter(), processor_seconds()
            output = subprocess.run(command, check=True, capture_output=True).stdout
            clock.append(time.perf_counter() - started)
            processor.append(processor_seconds() - used)
            if len(json.loads(output)[field]) != expected:
                raise SystemExit(f"{title} gave a wrong answer.")
        seconds, cpu = statistics.median(clock), statistics.median(processor)
        print(f"{title:<24}{seconds:>6.2f} s{cpu:>6.2f} s of CPU", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--packages", type=int, default=100_000)
    parser.add_argument("--home", type=Path, help="keep the site here, and fill it only once")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        home = Home.find(options.home or scratch)
        if not home.catalog.exists():
            fill(home, options.packages)
        measure(home, options.packages)


if __name__ == "__main__":
    main()
