"""A quick share of the simulation with a bucket, and checks that it can fail."""

from collections import Counter

import pytest

from icat_plugin.base.errors import ContradictedError
from icat_plugin.buckets import checking, rules
from icat_plugin.buckets import round as bucket_round
from tests.torture.simulation.bucket_story import BucketStory
from tests.torture.simulation.bucket_thief import DEEDS
from tests.torture.simulation.memos import memoised


def play(seeds):
    counts = Counter()
    with memoised():
        for seed in seeds:
            story = BucketStory(seed)
            story.play()
            counts += story.log.counts
    return counts


def test_the_promises_hold_whatever_the_thief_does():
    counts = play(range(40))
    expected = {
        "thief": [deed.__name__ for deed in DEEDS],
        "seal": ("ok", "inconclusive", "tampered", "crashed"),
        "verify": ("ok", "inconclusive", "tampered"),
        "recover": ("ok", "inconclusive", "tampered"),
    }
    assert [(g, what) for g in expected for what in expected[g] if not counts[g, what]] == []


def test_the_manuals_way_back_ends_the_concern_about_a_pin_that_is_given_up():
    assert play([9268])["administrators", "replace the pin"]


@pytest.mark.parametrize(
    ("owner", "name", "shortcut", "failure"),
    [
        (checking.BucketCheck, "_refuse_contradictions", None, "rollback|fork|loss"),
        (bucket_round, "replay_since", None, "A forgery passed"),
        (rules, "is_genuine", True, "A false alarm|more than one history"),
    ],
)
def test_a_check_that_is_left_out_is_caught(monkeypatch, owner, name, shortcut, failure):
    monkeypatch.setattr(owner, name, lambda *_: shortcut)
    with pytest.raises((AssertionError, ContradictedError), match=failure):
        play(range(300))
