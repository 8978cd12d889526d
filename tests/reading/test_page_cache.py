"""A read comes from the medium, and does not fill the page cache. The kernel's counts show it."""

import ctypes
import errno
import mmap
import os
import resource
import subprocess

import pytest

from bagit_hooks.reading import UnreadableError, digest_archive, directory, read_bag
from icat_plugin import Catalog
from tests.reading.checks import WITHOUT_7Z, assert_valid, with_workers
from tests.support.bags import make_bag, pack_with_7z, random_bytes, write_bag, write_tree
from tests.support.command import icat

MIB = 1 << 20
LARGE = make_bag({"data/film": random_bytes(6 * MIB)})
SMALL = make_bag({f"data/{n}": random_bytes(20_000, b"%d" % n) for n in range(300)})


def read_from_disk():
    """The bytes that this process and its ended children have made a block device read."""
    whom = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    return 512 * sum(resource.getrusage(who).ru_inblock for who in whom)


def files_at(path):
    return [each for each in [path, *path.rglob("*")] if each.is_file()]


def cached(path):
    """How many bytes of the files at `path` are in the page cache."""
    total = 0
    for name in files_at(path):
        with name.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY) as view:
            pages = ctypes.create_string_buffer(-(-len(view) // mmap.PAGESIZE))
            start = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(view)))
            assert ctypes.CDLL(None).mincore(start, ctypes.c_size_t(len(view)), pages) == 0
            total += mmap.PAGESIZE * sum(page & 1 for page in pages.raw)
    return total


def warm(path):
    """Put the files on the disk and in the cache, and give their size."""
    size = 0
    for name in files_at(path):
        with name.open("rb") as file:
            os.fsync(file.fileno())
            size += len(file.read())
    return size


@pytest.fixture(scope="module", autouse=True)
def _needs_a_disk(tmp_path_factory):
    probe = tmp_path_factory.mktemp("disk") / "probe"
    probe.write_bytes(random_bytes(MIB))
    warm(probe)
    before = read_from_disk()
    with probe.open("rb") as file:
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        file.read()
    if read_from_disk() - before < MIB:
        pytest.skip("the temporary folder is not on a disk whose reads the kernel counts")


def from_disk(path, read):
    """Run `read` on a cached bag. It must read every byte from disk, and leave none cached."""
    size, before = warm(path), read_from_disk()
    result = read(path)
    assert size <= read_from_disk() - before
    assert cached(path) < size / 10
    return result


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
