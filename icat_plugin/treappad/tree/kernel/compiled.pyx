# cython: language_level=3, auto_pickle=False, cdivision=True
"""The interface `Nodes`, compiled. The package `plain` defines what it must do.

It parses bytes that an attacker may have written, so it keeps to these rules:

- Bytes come from the files only through `Blocks.copy`, which fills a whole buffer or fails.
- A length read from disk is checked before it is used, and nothing is read twice to be trusted once.
- Each hash is compared by `differs`, so that the mutation tests can find every comparison.
- All state belongs to an object. The GIL is held only to make Python objects or call Python.
"""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, malloc, realloc
from libc.string cimport memchr, memcmp, memcpy, memset
from posix.unistd cimport pread

from threading import RLock

from icat_plugin.base.errors import TamperedError
from icat_plugin.treappad.format import entries, hashing
from icat_plugin.treappad.tree import nodes

include "basics.pxi"
include "blocks.pxi"
include "stored.pxi"
include "pool.pxi"
include "cache.pxi"
include "verified.pxi"
include "merge.pxi"

# The build defines this: see `sources.py`.
cdef extern from *:
    const char* ICAT_SOURCES

SOURCES = ICAT_SOURCES.decode()


def partitions_of(keys, int partitions):
    """The number of each key's tree, as `format/partitions.py` defines it."""
    cdef uint8_t prefix = PARTITION
    cdef uint8_t[HASH_SIZE] digest
    cdef const uint8_t* zero
    cdef Key stem
    cdef Buffer numbers = Buffer()
    if not 1 <= partitions <= MAX_PARTITIONS:
        raise ValueError("The number of trees is impossible.")
    for key in keys:
        stem = key_from(key)
        zero = <const uint8_t*>memchr(stem.data, 0, stem.size)
        if zero != NULL:
            stem.size = zero - stem.data
        hash_two(&prefix, 1, stem.data, stem.size, digest)
        numbers.extend(1)[0] = get_big_endian(digest, 4) % partitions
    return as_bytes(numbers.data, numbers.size)


@cython.final
cdef class CompiledNodes:
    """The nodes of every snapshot of one tree. `Nodes` describes the methods."""

    cdef Verified verified
    # Without the GIL, a second thread could free memory that the first is reading.
    cdef object lock

    def __cinit__(self, segments, bytes salt not None, int skip, size_t cache_bytes):
        if len(salt) != HASH_SIZE or not 0 <= skip <= MAX_SKIP:
            raise ValueError("The salt or the skip factor is impossible.")
        self.verified = Verified(Stored(Blocks(segments), skip), Cache(salt, cache_bytes))
        self.lock = RLock()

    def node(self, top):
        cdef Subtree subtree = subtree_from(top)
        cdef const Node* node
        with self.lock:
            self.verified.begin()
            node = self.verified.cache.find(subtree.digest)
            if node == NULL:
                with nogil:
                    node = self.verified.read_and_offer(&subtree, False)
            return nodes.Node(
                as_bytes(node.key, node.key_size),
                as_bytes(node.entry_hash, HASH_SIZE),
                node.entry_address,
                as_subtree(&node.left),
                as_subtree(&node.right),
            )

    def entry(self, node):
        cdef uint8_t[HASH_SIZE] entry_hash
        cdef int64_t address = node.entry_address
        copy_hash(entry_hash, node.entry_hash)
        with self.lock:
            self.verified.begin()
            with nogil:
                self.verified.entry(address, entry_hash)
            return self.verified.stored.as_entry(0)

    def get(self, top, bytes key not None):
        cdef Subtree subtree = subtree_from(top)
        cdef Key wanted = key_from(key)
        cdef const Node* node
        with self.lock:
            self.verified.begin()
            with nogil:
                node = self.verified.descend(subtree, wanted, False)
                if node != NULL:
                    self.verified.entry(node.entry_address, node.entry_hash)
            return None if node == NULL else self.verified.stored.as_entry(0)

    def values(self, top, keys):
        cdef Subtree subtree = subtree_from(top)
        cdef tuple held = tuple(keys)
        cdef Buffer wanted = keys_from(held)
        with self.lock:
            self.verified.begin()
            return Lookups(self.verified).run(subtree, <Key*>wanted.data, len(held))

    def first_present(self, top, keys):
        cdef Subtree subtree = subtree_from(top)
        cdef tuple held = tuple(keys)
        cdef Buffer wanted = keys_from(held)
        cdef size_t count = len(held), first
        with self.lock:
            self.verified.begin()
            first = self.verified.first_present(subtree, <Key*>wanted.data, count)
        return held[first] if first < count else None

    def scan(self, top, bytes low not None, bytes high not None, size_t room):
        cdef Subtree subtree = subtree_from(top)
        cdef Scan scan = Scan(self.verified.stored, low, high, room)
        with self.lock:
            self.verified.begin()
            with nogil:
                scan.run(&subtree)
            return scan.as_entries(), scan.room > 0

    def merge(self, top, changes, uint32_t snapshot, out):
        cdef Subtree subtree = subtree_from(top)
        cdef Merge merge = Merge(self.verified, Changes(changes, snapshot), Output(out), snapshot)
        with self.lock:
            self.verified.begin()
            with nogil:
                merge.run(&subtree)
                self.verified.cache.paths.clear()
        return as_subtree(&subtree), merge.new_keys

    def expect(self, uint64_t count):
        with self.lock:
            self.verified.cache.expect(count)

    def forget(self):
        with self.lock:
            self.verified.cache.upper.clear()
            self.verified.cache.paths.clear()
            self.verified.stored.forget()
