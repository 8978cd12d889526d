"""A read comes from the medium, and does not fill the page cache. The kernel's counts show it."""

import errno
import os
import subprocess

import pytest

from bagit_hooks.reading import UnreadableError, digest_archive, directory, read_bag
from icat_plugin import Catalog
from tests.bagit_hooks.reading.checks import WITHOUT_7Z, assert_valid, with_workers
from tests.support.bags import make_bag, pack_with_7z, random_bytes, write_bag, write_tree
from tests.support.command import icat
from tests.support.page_cache import (
    MIB,
    cached,
    from_disk,
    read_from_disk,
    skip_unless_on_disk,
    warm,
)

LARGE = make_bag({"data/film": random_bytes(6 * MIB)})
SMALL = make_bag({f"data/{n}": random_bytes(20_000, b"%d" % n) for n in range(300)})


@pytest.fixture(scope="module", autouse=True)
def _needs_a_disk(tmp_path_factory):
    skip_unless_on_disk(tmp_path_factory.mktemp("disk"))


@pytest.mark.parametrize("container", ["directory", "tar", "tar.gz", "zip"])
def test_a_cached_bag_is_read_from_the_disk(tmp_path, container):
    assert_valid(from_disk(write_bag(tmp_path, "bag", LARGE, container), read_bag), LARGE)


@pytest.mark.parametrize("options", [{}, {"config": WITHOUT_7Z}], ids=["with 7z", "without 7z"])
def test_a_cached_7z_is_read_from_the_disk(tmp_path, options):
    path = tmp_path / "bag.7z"
    path.write_bytes(pack_with_7z(write_tree(tmp_path / "bag", LARGE), "-m0=deflate", "-mx=1"))
    assert_valid(from_disk(path, lambda path: read_bag(path, **options)), LARGE)


@pytest.mark.parametrize("workers", [1, 2], ids=["in this process", "in helpers"])
def test_cached_small_files_are_read_from_the_disk(tmp_path, monkeypatch, workers):
    monkeypatch.setattr(directory, "_FILES_BEFORE_HELPERS", 0)
    path, config = write_bag(tmp_path, "bag", SMALL), with_workers(workers)
    assert_valid(from_disk(path, lambda path: read_bag(path, config=config)), SMALL)


@pytest.mark.parametrize("container", ["directory", "tar"])
def test_an_audit_reads_the_disk(tmp_path, container):
    path, home = write_bag(tmp_path / "store", "bag", LARGE, container), tmp_path / "home"
    assert icat(home, "register", path).code == 0
    assert from_disk(path, lambda _: icat(home, "audit", "--json")).json["totals"] == {"ok": 1}


def test_a_deep_verify_reads_the_catalog_from_the_disk(tmp_path):
    with Catalog.create(tmp_path) as catalog:
        for number in range(100):
            catalog.put(b"%d" % number, random_bytes(10_000, b"%d" % number))
        catalog.seal()
        catalog.verify(deep=True)
        size, before = warm(tmp_path / "catalog"), read_from_disk()
        catalog.verify(deep=True)
        assert read_from_disk() - before >= size > 1_000_000


@pytest.mark.parametrize(("tree", "container"), [(SMALL, "directory"), (LARGE, "tar")])
def test_a_bag_that_was_just_written_is_read_from_the_disk(tmp_path, tree, container):
    if b"overlay" in subprocess.check_output(["stat", "-f", "-c", "%T", tmp_path]):
        pytest.skip("an overlay file system does not pass on the request to write a file back")
    path, before = write_bag(tmp_path, "bag", tree, container), read_from_disk()
    assert_valid(read_bag(path), tree)
    assert read_from_disk() - before >= sum(map(len, tree.values()))


@pytest.mark.parametrize(
    ("container", "read"), [("directory", read_bag), ("zip", read_bag), ("tar", digest_archive)]
)
def test_a_long_read_gives_the_cache_back_as_it_goes(tmp_path, container, read):
    path = write_bag(tmp_path, "bag", make_bag({"data/film": random_bytes(64 * MIB)}), container)
    size, counts, held = warm(path), [], []

    def watch(count):
        counts.append(count)
        # Near the end, so that the kernel's reading ahead plays no part.
        if sum(counts) > size - 4 * MIB:
            held.append(cached(path))

    read(path, progress=watch)
    assert max(held) < size / 2


def test_a_file_that_cannot_be_evicted_could_not_be_checked(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(os, "posix_fadvise", fail)
    reading = read_bag(write_bag(tmp_path, "bag", LARGE), validate=False)
    assert (list(reading.files), len(reading.unreadable)) == ([], len(LARGE))
    with pytest.raises(UnreadableError, match="Input/output error"):
        digest_archive(write_bag(tmp_path, "bag", LARGE, "tar"))
