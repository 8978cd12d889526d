"""A seeded share of the flipped bytes and cut files."""

import random

import pytest

from tests.support.trees import on_both_trees  # noqa: F401
from tests.torture.rot import STORES, damages, try_damage


@pytest.mark.parametrize("name", STORES)
def test_rot_is_noticed_and_gives_no_wrong_answer(name):
    for damage in random.Random(name).sample(damages(name), 200 if "catalog" in name else 60):
        try_damage(name, *damage)
