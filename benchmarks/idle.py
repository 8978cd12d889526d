"""Time a scheduled audit that finds nothing due: python -m benchmarks.idle

One small bag is recorded under many ids, each with a recent result. The job runs in this process,
as it would in a worker. Its first run walks the catalog, as a worker does once a day.
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

from benchmarks.audits import judge
from benchmarks.standing import add_results, fill
from icat_plugin.base.home import Home
from icat_plugin.jobs.adding import AuditArguments
from icat_plugin.jobs.kind import SCHEDULE, Attempt
from tasks.kinds.auditing import audit_and_alert

ROUNDS = 25


def processor_seconds(home: Home) -> float:
    started = time.process_time()
    attempt = Attempt(home.for_operation(), AuditArguments(), SCHEDULE, lambda *_, **__: None)
    if audit_and_alert(attempt) is not None:
        raise SystemExit("Something was due.")
    return time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--packages", type=int, default=100_000)
    sizes = (max(1, (most := parser.parse_args().packages) // 100), most)
    with tempfile.TemporaryDirectory() as scratch:
        homes = [Home(Path(scratch, f"home-{number}")) for number in range(len(sizes))]
        walks = []
        for home, packages in zip(homes, sizes, strict=True):
            fill(home, packages)
            add_results(home, packages)
            # The places hold nothing, so there can be no spot checks.
            home.settings_file.write_text("[audit]\nspot_checks = 0\n")
            walks.append(processor_seconds(home))
        rounds = [list(map(processor_seconds, homes)) for _ in range(ROUNDS)]
    costs = list(map(statistics.median, zip(*rounds, strict=True)))
    print("A scheduled audit with nothing due, in processor time")
    for packages, cost, walk in zip(sizes, costs, walks, strict=True):
        print(f"  {packages:>8,} packages{1000 * cost:8.1f} ms; the daily walk {walk:6.2f} s")
    judge("times that for a hundredth", costs[1] / costs[0], at_most=3)


if __name__ == "__main__":
    main()
