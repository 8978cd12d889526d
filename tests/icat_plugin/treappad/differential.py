"""Seeded catalogs, seeded damage to them, and all that a tree answers, for comparing two trees."""

import random
from contextlib import closing
from functools import partial
from unittest import mock

from icat_plugin import TamperedError
from icat_plugin.treappad import Pad
from icat_plugin.treappad.format.entries import MAX_KEY, MAX_VALUE
from icat_plugin.treappad.tree import nodes, segments
from tests.support.pads import FAST, new_pad, sealed


def write_catalog(folder, seed, most=300):
    """Write the seed's catalog, and return its keys."""
    chance, keys = random.Random(seed), {}
    limits = mock.patch.object(segments, "SEGMENT_FULL", chance.choice([10 * most, 1 << 29]))
    memory = mock.patch.object(nodes, "CACHE_BYTES", chance.choice([0, 30_000, 1 << 24]))
    with limits, memory, closing(new_pad(folder, seed % 7, chance.randbytes(32))) as pad:
        for _ in range(chance.randint(2, 6)):
            changes, prefix = [], chance.randbytes(chance.randrange(3))
            for _ in range(chance.randint(1, most)):
                key = prefix + chance.randbytes(_size(chance, MAX_KEY - 2, most))
                if keys and chance.random() < 0.15:
                    key = chance.choice(list(keys))
                value = chance.randbytes(_size(chance, MAX_VALUE + 1, most) - 1)
                changes.append((key, value, key in keys))
                keys[key] = None
            sealed(pad, *changes)
    return list(keys)


def _size(chance, largest, most):
    return chance.choices([1, 2, 20, chance.randint(1, 900), largest], [9e4, 9e4, 9e4, 9e3, most])[
        0
    ]


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def damaged(data, chance):
    """`data` with a few edits, of the kinds that lengths, shapes and distances are prone to."""
    data = bytearray(data)
    for _ in range(chance.choice([1, 1, 2, 6])):
        at, size, kind = chance.randrange(len(data) + 1), chance.randint(1, 9), chance.random()
        if kind < 0.4 and at < len(data):
            data[at] ^= 1 << chance.randrange(8)
        elif kind < 0.6:
            data[at : at + size] = bytes([chance.choice([0, 1, 0x7C, 0x80, 0xFC, 0xFF])]) * size
        elif kind < 0.75:
            data[at : at + size] = chance.randbytes(size)
        elif kind < 0.95:
            copied = data[chance.randrange(len(data) + 1) :][: 6 * size]
            data[at : at + len(copied)] = copied
        else:
            del data[at:]
    return bytes(data)


def answers(folder, keys):
    """The answer to each kind of question, or the words of its refusal, each from a cold cache."""
    low, high = min(keys[:2]), max(keys[:2])
    changes = sorted({(key + b"+")[-MAX_KEY:]: None for key in keys})
    found = []
    with closing(Pad(FAST, folder)) as pad:
        tree, newest = pad.tree(), pad.token.number
        for ask in (
            *(partial(tree.get, key) for key in [*keys, *changes]),
            lambda: tree.values([*keys, *changes]),
            lambda: tree.first_present([*changes, high]),
            lambda: list(tree.scan()),
            lambda: list(pad.tree(1).scan(low, high)),
            lambda: tree.prove_range(low, high),
            lambda: list(pad.changes(newest)),
            lambda: tree.merge([(key, b"", False) for key in changes], newest + 1).root,
            lambda: tree.merge([(key, b"", True) for key in sorted(keys)], newest + 1).root,
        ):
            pad.forget()
            try:
                found.append(ask())
            except TamperedError as error:
                found.append(error.message)
    return found


def is_refusal(answer):
    return isinstance(answer, str)
