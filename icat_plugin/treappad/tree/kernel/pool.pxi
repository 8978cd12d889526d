# Memory for the cache's nodes. With malloc they took half as much again, and lay on small pages.

cdef extern from * nogil:
    """
    #include <stdlib.h>
    #include <sys/mman.h>

    #define HUGE_PAGE (2 << 20)
    #ifdef __SANITIZE_ADDRESS__
    #define IS_SANITIZED 1
    #else
    #define IS_SANITIZED 0
    #endif

    /* Zeroed memory, or NULL. Large pieces get huge pages, which a descent finds faster. */
    static void *take_pages(size_t size) {
        if (size < HUGE_PAGE) return calloc(1, size);
        void *pages = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
        if (pages == MAP_FAILED) return NULL;
    #ifdef MADV_HUGEPAGE
        madvise(pages, size, MADV_HUGEPAGE);
    #endif
        return pages;
    }

    static void give_pages(void *pages, size_t size) {
        if (size < HUGE_PAGE) free(pages); else munmap(pages, size);
    }
    """
    bint IS_SANITIZED
    void* take_pages(size_t size)
    void give_pages(void* pages, size_t size)

cdef enum:
    GRAIN = 16
    # Enough for a node with the longest key.
    SLOT_SIZES = 1100
    SMALL_CHUNK = 65536
    LARGE_CHUNK = 4194304

cdef struct Link:
    Link* next

cdef struct Chunk:
    Chunk* next
    size_t size


@cython.final
cdef class Pool:
    """Slots cut from large chunks. One that is given back serves again for the same size."""

    cdef Chunk* chunks
    cdef size_t unused  # the bytes at the end of the newest chunk
    cdef size_t cut, in_use  # the bytes of all slots, and of those not given back
    cdef Link* spare[SLOT_SIZES]

    def __dealloc__(self):
        self.clear()

    cdef Link* take(self, size_t size) except NULL nogil:
        cdef size_t grains = (size + GRAIN - 1) // GRAIN
        cdef Link* slot = self.spare[grains]
        if slot != NULL:
            self.spare[grains] = slot.next
        else:
            if self.unused < grains * GRAIN:
                self.add_chunk(grains * GRAIN)
            slot = <Link*>(<uint8_t*>self.chunks + self.chunks.size - self.unused)
            self.unused -= grains * GRAIN
            self.cut += grains * GRAIN
        self.in_use += grains * GRAIN
        return slot

    cdef void give(self, Link* slot, size_t size) noexcept nogil:
        cdef size_t grains = (size + GRAIN - 1) // GRAIN
        slot.next = self.spare[grains]
        self.spare[grains] = slot
        self.in_use -= grains * GRAIN

    cdef int add_chunk(self, size_t needed) except -1 nogil:
        cdef size_t size = SMALL_CHUNK if self.cut < LARGE_CHUNK else LARGE_CHUNK
        # The sanitizer notices an overrun only at the end of an allocation.
        if IS_SANITIZED:
            size = sizeof(Chunk) + needed
        cdef Chunk* chunk = <Chunk*>take_pages(size)
        if chunk == NULL:
            out_of_memory()
        chunk.next, chunk.size = self.chunks, size
        self.chunks, self.unused = chunk, size - sizeof(Chunk)
        return 0

    cdef void clear(self) noexcept nogil:
        cdef Chunk* chunk
        while self.chunks != NULL:
            chunk = self.chunks
            self.chunks = chunk.next
            give_pages(chunk, chunk.size)
        memset(self.spare, 0, sizeof(self.spare))
        self.unused = self.cut = self.in_use = 0
