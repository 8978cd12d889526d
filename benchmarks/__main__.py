"""Run every benchmark, each in a process of its own, and delete the data afterwards."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from icat_plugin.treappad.format.layout import MAX_SKIP


def run(module: str, *arguments: object) -> None:
    subprocess.run([sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)], check=True)


parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--scale", type=float, default=1, help="a fraction of the documented sizes")
parser.add_argument("--plot", type=Path, default=Path("growth.png"))
options = parser.parse_args()
each = max(1, int(25_000 * options.scale))

with tempfile.TemporaryDirectory(prefix="icat-bench-") as scratch:
    run("releases", scratch, "--each", each)
    folders = [Path(scratch, name) for name in ("kernel", "partitioned", "plain", "release-0.1")]
    run("operations", folders[0], "--each", each)
    for folder in folders:
        shutil.rmtree(folder / "home")
    for skip in range(MAX_SKIP + 1):
        run("growth", Path(scratch, "skip"), "--skip", skip, "--each", each, "--snapshots", 40)
        shutil.rmtree(Path(scratch, "skip"))
    run("plot", options.plot, *folders)
    run("audits", scratch, "--scale", options.scale)
    run("object_store", scratch, "--scale", options.scale)
    run("idle", "--packages", max(1, int(100_000 * options.scale)))
    run("copies", "--packages", max(2, int(100_000 * options.scale)))
    run("pages", "--packages", max(1, int(100_000 * options.scale)))
    run("standing", "--packages", max(1, int(100_000 * options.scale)))
    run("buckets", "--snapshots", max(10, int(10_000 * options.scale)))
    run("sync", "--records", max(1, int(100_000 * options.scale)))
