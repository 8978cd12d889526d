"""Run `benchmarks.growth` on release 0.1, the kernel, eight partitions and the plain tree.

    python -m benchmarks.releases FOLDER [--skip N] [--each 25000] [--snapshots 365] [--no-plain]

Release 0.1 is installed from its commit into FOLDER. At the end it verifies, to the last byte, the
catalog that the kernel wrote. Run again on the same folder, this goes on from where it stopped.
"""

import argparse
import sys
from pathlib import Path
from subprocess import run

from benchmarks.growth import add_sizes, rate, read_rows
from icat_plugin import Catalog
from icat_plugin.treappad import has_kernel
from tests.release import first_release


def compare(folder: Path, no_plain: bool, no_verify: bool, **sizes: int) -> None:
    if not has_kernel():
        raise SystemExit("The kernel is missing or out of date. Run `make kernel` first.")
    old = first_release.install(folder / "installed")
    growth = ["-m", "benchmarks.growth", *(f"--{name}={size}" for name, size in sizes.items())]
    first_release.python(old, *growth, folder / "release-0.1")
    ours = {"kernel": [], "partitioned": ["--partitions=8"]} | (
        {} if no_plain else {"plain": ["--plain"]}
    )
    for name, flags in ours.items():
        run([sys.executable, *growth, folder / name, *flags], check=True)

    theirs = read_rows(folder / "release-0.1")
    if theirs[-1]["code"] != "release 0.1":
        raise SystemExit("What ran in place of release 0.1 was this checkout.")
    for name in ours:
        rows = read_rows(folder / name)
        print(f"{rows[-1]['code']}, as a multiple of release 0.1")
        for work in ("insert", "lookup"):
            wall, processor = (rate(rows, f) / rate(theirs, f) for f in (work, f"{work}_cpu"))
            print(f"  {work}: {wall:.2f} times the speed; in processor time {processor:.2f}")
        # Each catalog has a salt of its own, and so another shape.
        print(f"  size: {rows[-1]['bytes'] / theirs[-1]['bytes']:.2f}")
    if not no_verify:
        with Catalog.open(folder / "kernel" / "home") as catalog:
            token = catalog.verify()
        first_release.verify(old, folder / "kernel" / "home", token)
        print(f"Release 0.1 verified all that the kernel wrote, up to {token}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_sizes(parser)
    parser.add_argument("--no-plain", action="store_true", help="leave out the plain tree")
    parser.add_argument("--no-verify", action="store_true", help="leave out the last step")
    compare(**vars(parser.parse_args()))
