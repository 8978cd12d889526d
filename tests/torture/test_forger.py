"""A seeded share of the forgeries."""

from collections import Counter

import pytest

from tests.support.trees import on_both_trees  # noqa: F401
from tests.torture import forger


@pytest.mark.parametrize("name", forger.TARGETS)
def test_a_forgery_gives_the_true_answer_or_an_error(name):
    assert forger.run(name, share=100)["refusals"]


@pytest.mark.parametrize(
    "name", ["catalog-skip-0", "catalog-skip-6", "partitioned-catalog", "evidence"]
)
def test_the_files_that_the_forger_starts_from_pass_every_read(name):
    target, counts = forger.TARGETS[name](), Counter()
    target.check(target.honest, counts)
    assert counts.keys() == {"true answers"}
