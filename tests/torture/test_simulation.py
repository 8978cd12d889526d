"""A quick share of the simulation, and a check that it can fail."""

import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from icat_plugin.base.errors import TamperedError
from icat_plugin.peers.identity import keys
from icat_plugin.peers.witnessing import policy, rules
from tests.torture.simulation.lies import LIES
from tests.torture.simulation.memos import memoised
from tests.torture.simulation.story import Story
from tests.torture.simulation.world import WIRE_FAULTS


def play(seeds):
    counts = Counter()
    with memoised():
        for seed in seeds:
            story = Story(seed)
            try:
                story.play()
            except AssertionError as error:
                error.add_note(f"In seed {seed}.")
                raise
            counts += story.log.counts
    return counts


def test_the_promises_hold_through_every_kind_of_fault():
    counts = play(range(70))
    expected = {
        "wire": WIRE_FAULTS,
        "lies": LIES,
        "partitions": ("1", "3"),
        "seal": ("witnessed", "kept local", "tampered", "crashed"),
        "verify": ("ok", "inconclusive", "tampered"),
        "recover": ("whole", "with a loss", "not needed", "inconclusive"),
        "administrators": ("accept", "acknowledge", "leave-fork"),
    }
    assert [(g, what) for g in expected for what in expected[g] if not counts[g, what]] == []


def test_seeds_that_have_found_a_fault():
    assert play([2096, 2269, 2495])["storms", "ended"] >= 3


def test_a_seed_replays_in_another_process():
    trace = []
    with memoised():
        Story(3, trace.append).play()
    arguments = ["simulation", "--first-seed", "3", "--seeds", "1", "--trace"]
    replayed = subprocess.check_output(
        [sys.executable, "-m", "tests.torture", *arguments],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONHASHSEED": "1"},
        text=True,
    )
    assert len(trace) > 20
    assert replayed.splitlines()[: len(trace)] == trace


def test_a_quorum_that_is_one_short_is_caught(monkeypatch):
    accepts = policy.Policy.accepts
    monkeypatch.setattr(policy.Policy, "accepts", lambda p, all_, yes: accepts(p, all_, yes + 1))
    with pytest.raises(AssertionError, match=r"without a quorum|Only .* hold"):
        play(range(70))


def test_an_unchecked_signature_on_a_token_is_caught(monkeypatch):
    monkeypatch.setattr(rules, "check_token", lambda *_: None)
    with pytest.raises(AssertionError, match="A false alarm"):
        play(range(70))


def test_a_remembered_signature_passes_only_for_its_key_and_its_fields():
    with memoised():
        signer, other = (keys.Signer("site", None, bytes([n]) * 32) for n in range(2))
        key, signature = signer.card.public_key, signer.sign(("label", 1))
        keys.check_signature(key, signature, ("label", 1), "it")
        for wrong in [
            (other.card.public_key, signature, ("label", 1)),
            (key, other.sign(("label", 1)), ("label", 1)),
            (key, signature, ("label", 2)),
        ]:
            with pytest.raises(TamperedError):
                keys.check_signature(*wrong, "it")
