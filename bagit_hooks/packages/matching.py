"""Tell by content which version of a package a reading is."""

from collections.abc import Sequence
from typing import NamedTuple

from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.judging import compare_files
from bagit_hooks.packages.package import Copy, Package
from bagit_hooks.packages.records import SIZE, FileList
from bagit_hooks.reading.digests import digest_slices
from bagit_hooks.reading.orders import Reading


class Totals(NamedTuple):
    """The number of a reading's files and their bytes, and whether all their paths are ASCII."""

    files: int
    bytes: int
    is_ascii: bool


def totals_of(reading: Reading) -> Totals:
    """Count what was read."""
    files, total, is_ascii = 0, 0, True
    for path, size, _ in reading.files():
        files, total, is_ascii = files + 1, total + size, is_ascii and path.isascii()
    return Totals(files, total, is_ascii)


def list_digest(reading: Reading, algorithms: Sequence[str]) -> str | None:
    """The `list_digest` that a version with these algorithms has, if it is what was read.

    None if the reading lacks one of them.
    """
    slices = digest_slices(reading.facts.algorithms)
    if not slices.keys() >= set(algorithms):
        return None
    listed, wanted = FileList(), [slices[name] for name in algorithms]
    for path, size, digests in reading.files():
        listed.add(path, SIZE.pack(size) + b"".join([digests[at] for at in wanted]))
    return listed.digest


def version_held(
    holdings: Holdings,
    package: Package,
    copy: Copy | None,
    reading: Reading,
    *,
    only_earlier: bool = False,
) -> int:
    """The newest version whose files, tag files included, are exactly those read. 0 if none is.

    With a `copy` that is an archive, the archive must be a recorded one too.
    """
    versions = list(package.versions.values())[: -1 if only_earlier else None]
    if not versions or reading.facts.outcome != "listed":
        return 0
    totals = totals_of(reading)
    for version in reversed(versions):
        if (version.files, version.bytes) == totals[:2]:
            then = package.at_version(version.number)
            if compare_files(then, copy, holdings.entries(then), reading).result == "ok":
                return version.number
    return 0
