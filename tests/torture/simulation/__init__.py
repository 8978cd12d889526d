"""An origin and up to seven peers run the real protocol through storms of faults.

`python -m tests.torture simulation --first-seed N --seeds 1 --trace` replays seed N.
"""

import traceback
from collections import Counter, defaultdict

from tests.torture.simulation.memos import memoised
from tests.torture.simulation.story import Story


def long_form(options, kind=Story):
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    counts, failures = defaultdict(Counter), []
    with memoised():
        for seed in seeds:
            story = kind(seed, print if options.trace else None)
            try:
                story.play()
            except KeyboardInterrupt:
                raise
            except BaseException:  # noqa: BLE001 - a hang too; the other seeds must still run
                failures.append(seed)
                print(f"Seed {seed} failed.\n{traceback.format_exc(limit=-3)}", flush=True)
            for (group, what), count in story.log.counts.items():
                counts[group][what] += count
    yield "seeds", {"passed": len(seeds) - len(failures), "failed": len(failures)}
    yield from ((group, dict(sorted(counts[group].items()))) for group in sorted(counts))
    assert not failures, f"These seeds failed: {failures}"
