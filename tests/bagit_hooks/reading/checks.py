"""What the reader's tests ask of a result."""

import hashlib

from bagit_hooks.reading import Limits, ReadingConfig, ReadingSettings, encode_path
from tests.support.bags import files_of

WITHOUT_7Z = ReadingConfig(reading=ReadingSettings(use_7z=False))


def with_workers(count):
    return ReadingConfig(reading=ReadingSettings(workers=count))


def limited(**limits):
    return ReadingConfig(Limits(**limits))


def said(problems):
    return "\n".join(map(str, problems))


def paths(items):
    return [item.path for item in items]


def assert_holds(reading, tree):
    """Exactly these files, in byte order, with the right size and digests."""
    expected = [
        (path, len(data), {name: hashlib.new(name, data).digest() for name in reading.algorithms})
        for path, data in sorted(files_of(tree).items(), key=lambda item: encode_path(item[0]))
    ]
    assert "sha256" in reading.algorithms
    assert list(reading.files) == expected


def assert_valid(reading, tree):
    assert (reading.faults, reading.irregular, reading.unreadable) == ([], [], [])
    assert reading.is_complete
    assert_holds(reading, tree)
