"""The fuzz targets under Hypothesis, which edits their samples."""

import random
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bagit_hooks.reading import read_stream
from tests.support.bags import make_bag, tar_bytes, under
from tests.torture.limits import time_limit
from tests.torture.parsers import PARSERS

_MOST_BYTES = 16 << 20
# Where, how many bytes to take out, and what to put in.
_EDITS = st.tuples(st.integers(1, 4096), st.sampled_from([0, 1, 4, 4096]), st.binary(max_size=4))


@pytest.mark.parametrize("name", PARSERS)
def test_any_input_gives_the_truth_or_an_error_of_our_own(name):
    parser = PARSERS[name]

    @settings(max_examples=150)
    @given(st.sampled_from(parser.samples()), st.lists(_EDITS, min_size=1, max_size=3))
    def check(data, edits):
        for place, length, inserted in edits:
            place %= len(data) + 1
            data = data[:place] + inserted + data[place + length :]
        with time_limit(5):
            parser.check(data)

    check()


def test_a_signed_message_with_any_field_changed_does_no_harm():
    parser, chance = PARSERS["messages"], random.Random(0)
    for sample in parser.samples()[1:] * 12:
        with time_limit(5):
            parser.check(parser.edit(sample, chance, lambda old: old[::-1]))


@pytest.mark.parametrize("name", PARSERS)
def test_a_huge_length_takes_no_memory(name):
    parser, chance = PARSERS[name], random.Random(0)
    samples = parser.samples()
    parser.check(samples[0])
    tracemalloc.start()
    try:
        for sample in chance.choices(samples, k=20):
            place = chance.randrange(1, min(len(sample), 64))
            parser.check(sample[:place] + b"\x7f\xff\xff\xff" + sample[place + 4 :])
        assert tracemalloc.get_traced_memory()[1] < _MOST_BYTES
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("path", "line"),
    [
        ("manifest-md5.txt", "0" + " " * 1_000_000 + "\0"),
        ("fetch.txt", "a 1" + " " * 1_000_000 + "\0"),
        ("manifest-md5.txt", "0" * 32 + " data/a" + "\u0315\u0300" * 250_000),
        ("manifest-md5.txt", "0" * 32 + " data/" + "%25/" * 250_000),
    ],
    ids=["spaces in a manifest", "spaces in a fetch list", "accents out of order", "escapes"],
)
def test_the_longest_line_does_not_take_the_square_of_its_length(path, line):
    tree = make_bag(algorithms=("md5",), tags={path: line.encode()})
    with time_limit(5), read_stream([tar_bytes(under("bag", tree))], "bag.tar") as reading:
        assert reading.faults
