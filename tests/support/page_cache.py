"""Ask the kernel what was read from a disk, and what is in its page cache."""

import ctypes
import mmap
import os
import resource

import pytest

from tests.support.bags import random_bytes

MIB = 1 << 20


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


def skip_unless_on_disk(folder):
    """Skip the test where no read could be seen, as in a folder that is kept in memory."""
    probe = folder / "probe"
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
