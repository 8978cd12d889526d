"""A short crowd, and a few real kills."""

import random

import pytest

from tests.torture.crowd import CROWDS, run_crowd
from tests.torture.kills import VICTIMS


@pytest.mark.parametrize("name", CROWDS)
def test_eight_processes_share_a_home(name, tmp_path):
    assert run_crowd(tmp_path, CROWDS[name], rounds=1)["commands"] == 32


@pytest.mark.parametrize("name", VICTIMS)
def test_a_killed_process_loses_nothing_that_was_acknowledged(name, tmp_path):
    assert VICTIMS[name](tmp_path, random.Random(0)).suffer(kills=5)["kills"] == 5
