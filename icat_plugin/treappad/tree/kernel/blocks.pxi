# Read the tree's files with `pread`. A mapped file would turn a bad sector into SIGBUS.

cdef extern from * nogil:
    """
    #include <errno.h>
    #include <sys/uio.h>

    /* Read what the page cache has. If it lacks the bytes, start the disk and return -2. */
    static ssize_t read_at_once(int descriptor, void *target, size_t size, off_t offset) {
    #ifdef RWF_NOWAIT
        struct iovec buffer = {target, size};
        ssize_t count = preadv2(descriptor, &buffer, 1, offset, RWF_NOWAIT);
        if (count < 0 && errno == EAGAIN) return -2;
        /* Here a short count need not be the file's end. */
        if (count == (ssize_t)size) return count;
    #endif
        return pread(descriptor, target, size, offset);
    }
    """
    ssize_t read_at_once(int descriptor, void* target, size_t size, int64_t offset)

cdef enum:
    NOT_YET = -2
    # A block lies within one page, so that it never costs a second read of the disk.
    BLOCK_SIZE = 512
    BLOCKS = 509

cdef struct Block:
    uint64_t call  # the call in which it was read
    uint64_t place  # segment << 32 | offset
    size_t size
    uint8_t[BLOCK_SIZE] data


class WouldWait(Exception):
    """The bytes are on their way from the disk, and the caller has asked not to wait."""


cdef int would_wait() except -1 with gil:
    raise WouldWait


@cython.final
cdef class Blocks:
    """The unverified bytes of the segments. Each call keeps the blocks that it read last."""

    cdef object segments
    cdef const int[::1] descriptors
    cdef Block* blocks
    cdef uint64_t call
    cdef bint may_wait

    def __cinit__(self, segments):
        self.segments, self.descriptors = segments, segments.descriptors
        if len(self.descriptors) <= LAST_SEGMENT:
            raise ValueError("Each segment needs a place for its descriptor.")
        self.blocks = <Block*>calloc(BLOCKS, sizeof(Block))
        if self.blocks == NULL:
            raise MemoryError()

    def __dealloc__(self):
        free(self.blocks)

    cdef int copy(
        self, int64_t address, size_t skipped, size_t size, uint8_t* target, const char* fault
    ) except -1 nogil:
        """Copy `size` bytes from `skipped` bytes after an address, or raise the `fault`."""
        cdef uint64_t segment = <uint64_t>address >> SEGMENT_BITS
        cdef uint64_t offset = (<uint64_t>address & ((1 << SEGMENT_BITS) - 1)) + skipped
        cdef size_t start, count
        cdef const Block* block
        if not 1 <= segment <= LAST_SEGMENT:
            damaged("an address lies outside the tree's files")
        while size:
            start = offset % BLOCK_SIZE
            count = min(size, <size_t>BLOCK_SIZE - start)
            block = self.block(segment, offset - start)
            if start + count > block.size:
                damaged(fault)
            memcpy(target, &block.data[start], count)
            target, offset, size = target + count, offset + count, size - count
        return 0

    @cython.boundscheck(False)
    @cython.initializedcheck(False)
    cdef const Block* block(self, uint64_t segment, uint64_t offset) except NULL nogil:
        cdef uint64_t place = segment << 32 | offset
        cdef Block* block = &self.blocks[place // BLOCK_SIZE % BLOCKS]
        cdef int descriptor = self.descriptors[segment]
        cdef ssize_t size = -1
        if block.call == self.call and block.place == place:
            return block
        block.call = 0
        if descriptor >= 0 and self.may_wait:
            size = pread(descriptor, block.data, BLOCK_SIZE, offset)
        elif descriptor >= 0:
            size = read_at_once(descriptor, block.data, BLOCK_SIZE, offset)
            if size == NOT_YET:
                would_wait()
        # Python opens the file, serves a stand-in for the disk, and meets any error once more.
        if size < 0:
            size = self.read_in_python(segment, offset, block.data)
        block.call, block.place, block.size = self.call, place, size
        return block

    cdef ssize_t read_in_python(
        self, uint64_t segment, uint64_t offset, uint8_t* target
    ) except -1 with gil:
        cdef bytes data = bytes(self.segments.file(segment).read(BLOCK_SIZE, offset)[:BLOCK_SIZE])
        memcpy(target, <const uint8_t*>data, len(data))
        return len(data)
