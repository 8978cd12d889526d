"""The long form of the torture tests. Prints what each part covered; exits 1 if one failed."""

import argparse
import importlib
import sys
import time
import traceback

# In the order in which they run. Each module has `long_form(options)`, which yields its counts.
PARTS = (
    *("sweep", "rot", "forger", "crowd", "kills", "planting"),
    *("mutations", "simulation", "buckets", "fuzzing", "kernel"),
)


def _options():
    parser = argparse.ArgumentParser(prog="python -m tests.torture", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    add("--only", nargs="+", metavar="NAME", help="these operations, stores, checks or parsers")
    add("--cuts", type=int, default=2, help="random power cuts at each fault point")
    add("--rounds", type=int, default=15, help="for each of the crowd's eight processes")
    add("--kills", type=int, default=100, help="for each kind of work")
    add("--seeds", type=int, default=10_000, help="simulations to run")
    add("--first-seed", type=int, default=0)
    add("--trace", action="store_true", help="print each step of a simulation")
    add("--seconds", type=float, default=600, help="of processor time, to fuzz each parser")
    options = parser.parse_args()
    for unknown in set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown}")
    return options


def _passes(part, options):
    started, has_run = time.monotonic(), False
    try:
        for name, counts in importlib.import_module(f"{__package__}.{part}").long_form(options):
            has_run = True
            listed = ", ".join(f"{count:,} {what}" for what, count in counts.items())
            print(f"{part}, {name}: {listed}", flush=True)
        assert has_run, "Nothing in this part has a name that --only gives."
    except Exception:  # noqa: BLE001 - one failure must not keep the other parts from running
        traceback.print_exc()
        print(f"{part} FAILED", flush=True)
        return False
    print(f"{part} passed in {time.monotonic() - started:.0f} s", flush=True)
    return True


if __name__ == "__main__":
    options = _options()
    passed = [_passes(part, options) for part in options.parts or PARTS]
    sys.exit(0 if all(passed) else 1)
