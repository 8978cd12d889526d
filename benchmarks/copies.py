"""Time `find`, `list --short-of-copies` and `status` at a large site: python -m benchmarks.copies

Made-up packages of 20 different files each are written to a real catalog, and indexed as after an
upgrade. All but one in a hundred have the two copies that the policy asks for.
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
from collections.abc import Iterator
from pathlib import Path

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.packages import keys
from bagit_hooks.packages.records import MICROSECONDS, SIZE, Event, FileList, Version, encode
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin
from icat_plugin.treappad.format.entries import ChangeFields

FILES = 20
BATCH = 5000
ROUNDS = 3


def digest(package: int, file: int) -> bytes:
    return hashlib.sha256(b"%d %d" % (package, file)).digest()


def entries_of(number: int, moment: int) -> Iterator[ChangeFields]:
    name, listed = f"box-{number:06}", FileList()
    prefix = keys.files_range(name, 1)[0]
    for file in range(FILES):
        path = b"data/objects/scan-%06d-%02d.tif" % (number, file)
        value = SIZE.pack(1000) + digest(number, file)
        listed.add(path, value)
        yield prefix + path, value, False
    version = Version(FILES, 1000 * FILES, ("sha256",), listed.digest)
    yield keys.version_key(name, 1), encode(version), False
    events = [Event("registered", version=1, place=f"/srv/a/{name}", root="/srv/a")]
    events += [Event("copy", place=f"/srv/b/{name}", root="/srv/b")] * bool(number % 100)
    for at, event in enumerate(events):
        yield keys.event_key(name, moment + at), encode(event), False
        yield keys.place_key(event.place, name), b"", False


def fill(home: Home, packages: int) -> None:
    moment = int(time.time() * MICROSECONDS)
    with Origin.create(home) as origin:
        for first in range(0, packages, BATCH):
            with origin.lock():
                numbers = range(first, min(first + BATCH, packages))
                origin.write(entry for number in numbers for entry in entries_of(number, moment))
            origin.seal()
        home.settings_file.write_text("[copies]\nminimum = 2\n")
        with AuditLog(home) as audit_log:
            steps = {"packages": audit_log.reindex, "files": audit_log.list_all_files}
            for title, step in steps.items():
                started, used = time.perf_counter(), time.process_time()
                step(origin)
                show(
                    f"index the {title}", time.perf_counter() - started, time.process_time() - used
                )


def show(title: str, seconds: float, processor: float) -> None:
    print(f"{title:<24}{seconds:>7.2f} s{processor:>7.2f} s of CPU", flush=True)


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
        show(title, statistics.median(clock), statistics.median(processor))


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
