"""Time `icat audit` on an S3 server, beside `rclone check --download` on the same bucket.

    python -m benchmarks.object_store FOLDER [large small huge many] [--scale 0.1] [--rounds 3]

The server is SeaweedFS on loopback, which keeps its data in FOLDER until the run ends. It shares
the processors with the client, and its time is not counted. rclone runs in two ways. One compares
the bucket with a cached copy on disk, and computes no digest. The other checks it against the
manifest, as an audit does.
"""

import argparse
import os
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.audits import GIB, KIB, MIB, Command, icat, judge, run, write_bag
from tests.support.conda import CHECKOUT
from tests.support.s3 import ACCESS_KEY, SECRET_KEY, SeaweedFS

PROGRAMS = CHECKOUT / ".conda" / "object-store" / "bin"
BUCKET = "ready"
MOST_MIB = 200


def rclone(*arguments: str | Path) -> Command:
    return [PROGRAMS / "rclone", "--config", os.devnull, "--quiet", *arguments]


def environment(server: SeaweedFS) -> dict[str, str]:
    remote = {
        "TYPE": "s3",
        "PROVIDER": "SeaweedFS",
        "ENDPOINT": server.endpoint,
        "ACCESS_KEY_ID": ACCESS_KEY,
        "SECRET_ACCESS_KEY": SECRET_KEY,
        "NO_CHECK_BUCKET": "true",
    }
    own = {f"RCLONE_CONFIG_SERVER_{name}": value for name, value in remote.items()}
    return server.environment | own | {"AWS_MAX_ATTEMPTS": "5"}


def measure(folder: Path, name: str, count: float, size: float, rounds: int) -> None:
    """With no `rounds`, only ICAT runs, once, for its memory."""
    print(f"{name}: {max(1, int(count)):,} objects of {int(size):,} bytes", flush=True)
    bag, home = write_bag(folder / name, count, size), folder / f"home-{name}"
    remote = f"server:{BUCKET}/{name}"
    run(rclone("copy", "--transfers=16", "--s3-no-head", "--no-check-dest", bag, remote))
    registration = run(icat(home, "register", f"s3://{BUCKET}/{name}"))
    registration.show("icat register")
    commands = {"icat audit": icat(home, "audit")}
    if rounds:
        manifest = ("--one-way", "--checkfile=sha256", bag / "manifest-sha256.txt")
        commands["rclone, with a copy"] = rclone("check", "--download", bag, remote)
        commands["rclone, with the manifest"] = rclone("check", "--download", *manifest, remote)
    costs = [{who: run(one) for who, one in commands.items()} for _ in range(max(rounds, 1))]
    best = {who: min(one[who] for one in costs) for who in commands}
    for who, cost in best.items():
        cost.show(who)
    peak = max(registration.peak_mib, *(one["icat audit"].peak_mib for one in costs))
    judge("MiB in the largest process", peak, at_most=MOST_MIB)
    for rival in list(commands)[1:]:
        what, ratio = f"{rival}, over ICAT", best[rival].seconds / best["icat audit"].seconds
        if name == "large":
            judge(what, ratio, at_least=1)
        else:
            print(f"  {what}: {ratio:.2f}")
    shutil.rmtree(bag)
    sys.stdout.flush()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=["large", "small", "huge", "many"])
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    scale, rounds = options.scale, options.rounds
    cases = {
        "large": (16, 256 * MIB * scale, rounds),
        "small": (5000 * scale, 4 * KIB, rounds),
        "huge": (1, 5 * GIB * scale, 0),
        "many": (100_000 * scale, 100, 0),
    }
    if not (PROGRAMS / "weed").exists():
        print("Object stores are left out, since SeaweedFS is not installed.")
        return
    for name in [name for name in os.environ if name.startswith(("AWS_", "RCLONE_"))]:
        del os.environ[name]
    with (
        tempfile.TemporaryDirectory(dir=options.folder) as scratch,
        SeaweedFS(Path(scratch, "server"), volume_megabytes=4096) as server,
    ):
        os.environ.update(environment(server))
        # An installed package has its bytecode at hand, so a checkout should too.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = os.path.join(scratch, "bytecode")
        for name in options.cases:
            measure(Path(scratch), name, *cases[name])


if __name__ == "__main__":
    main()
