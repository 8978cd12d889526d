"""Edit each stored or sent format field by field, and mend every checksum that no token binds.

Against the true token, every read must give the true answer or one of ICAT's own errors. A target
has its `honest` files, yields `forgeries()` as (what was done, the files), and can `check` either.
"""

import random
from collections import Counter
from functools import partial

from tests.support.trees import TREES, using
from tests.torture.forger.catalogs import Catalogs
from tests.torture.forger.evidence import Evidence
from tests.torture.forger.messages import ChangeSets, ListProofs, TreeProofs
from tests.torture.limits import time_limit

TARGETS = {
    **{f"catalog-skip-{skip}": partial(Catalogs, skip) for skip in (0, 1, 6)},
    "tree-proofs": TreeProofs,
    "list-proofs": ListProofs,
    "change-sets": ChangeSets,
    "partitioned-catalog": partial(Catalogs, 1, partitions=3),
    "partitioned-tree-proofs": partial(TreeProofs, partitions=3),
    "partitioned-change-sets": partial(ChangeSets, partitions=3),
    "evidence": Evidence,
}


def long_form(options):
    for name in TARGETS:
        if not options.only or name in options.only:
            for tree in TREES:
                with using(tree):
                    counts = run(name)
                yield f"{name}, {tree}", counts


def run(name, share=None):
    """Try all of a target's forgeries, or a seeded share. Fails with every kind of fault found."""
    target, counts, faults = TARGETS[name](), Counter(), {}
    target.check(target.honest, counts)
    # Some targets also ask questions that the honest files must refuse.
    assert counts["true answers"], "Even the honest files are refused."
    forgeries = list(target.forgeries())
    if share:
        forgeries = random.Random(name).sample(forgeries, min(share, len(forgeries)))
    counts = Counter(forgeries=len(forgeries))
    for what, files in forgeries:
        try:
            with time_limit(20):
                target.check(files, counts)
        except Exception as error:  # noqa: BLE001 - a crash is a fault too
            error.add_note(f"In {name}: {what}.")
            faults.setdefault(repr(error)[:60], error)
    if faults:
        raise ExceptionGroup(f"Forgeries of {name} were not refused", list(faults.values()))
    return counts
