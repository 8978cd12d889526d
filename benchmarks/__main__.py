"""Run every benchmark, each in a process of its own, and delete the data afterwards."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from icat_plugin.treappad.format.layout import DEFAULT_SKIP, MAX_SKIP


def run(module: str, *arguments: object) -> None:
    subprocess.run([sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)], check=True)


parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--scale", type=float, default=1, help="a fraction of the documented sizes")
parser.add_argument("--plot", type=Path, default=Path("docs/images/growth.png"))
options = parser.parse_args()
each = max(1, int(25_000 * options.scale))

with tempfile.TemporaryDirectory(prefix="icat-bench-") as scratch:
    folders = [Path(scratch, f"skip-{skip}") for skip in range(MAX_SKIP + 1)]
    for skip, folder in enumerate(folders):
        run("growth", folder, "--skip", skip, "--each", each)
        if skip == DEFAULT_SKIP:
            run("operations", folder, "--each", each)
        shutil.rmtree(folder / "home")
    run("plot", options.plot, *folders)
    run("audits", scratch, "--scale", options.scale)
    run("pages", "--packages", max(1, int(100_000 * options.scale)))
    run("sync", "--records", max(1, int(100_000 * options.scale)))
