"""Judging a reading, with no I/O."""

import pytest

from bagit_hooks.packages.judging import is_same_archive
from bagit_hooks.packages.records import Version
from bagit_hooks.reading.orders import ReadFacts


@pytest.mark.parametrize(
    ("found", "is_same"),
    [
        ({"sha256": "a", "sha512": "b"}, True),
        ({"sha256": "a"}, True),
        ({"sha256": "a", "sha512": "other"}, False),
        ({"sha256": "other", "sha512": "b"}, False),
        ({"sha512": "b"}, False),
    ],
)
def test_an_archive_is_the_same_only_by_every_shared_digest(found, is_same):
    version = Version(1, 1, ("sha256",), "", {"sha256": "a", "sha512": "b"})
    assert is_same_archive(version, ReadFacts("whole", archive=found)) == is_same
