# The format's constants, the types, and conversions to and from Python.

cdef extern from "<openssl/sha.h>" nogil:
    ctypedef struct SHA256_CTX:
        pass
    int SHA256_Init(SHA256_CTX* context)
    int SHA256_Update(SHA256_CTX* context, const void* data, size_t size)
    int SHA256_Final(uint8_t* digest, SHA256_CTX* context)

cdef extern from * nogil:
    void prefetch "__builtin_prefetch"(const void* memory)

cdef enum:
    HASH_SIZE = 32
    FIRST_PART = 0
    LATER_PART = 1
    NODE = 2
    PRIORITY = 3
    PARTITION = 7
    MAX_PARTITIONS = 64
    PART_HEADER = 9
    PREVIOUS_PART = 8
    MAX_KEY = 16384
    MAX_VALUE = 65535
    MAX_PARTS = 255
    MAX_DEPTH = 256
    MAX_SKIP = 6
    HASH_STORED = 128
    SHAPES = 125
    MAX_NODE_SIZE = 48
    SEGMENT_BITS = 30
    LAST_SEGMENT = 1023
    USUAL_ENTRY = 384
    NOWHERE = 1

cdef struct Key:
    const uint8_t* data
    size_t size

# Packed, since the cache holds more than a million nodes.
cdef packed struct Subtree:
    uint8_t[HASH_SIZE] digest
    int64_t address
    uint8_t work

# The key comes last, so that a copy can end where the key does. See `node_size`.
cdef packed struct Node:
    uint8_t[HASH_SIZE] digest
    uint8_t[HASH_SIZE] entry_hash
    int64_t entry_address
    Subtree left
    Subtree right
    uint32_t rank  # the first four bytes of the priority
    uint16_t key_size
    uint8_t[MAX_KEY] key


cdef inline size_t node_size(const Node* node) noexcept nogil:
    return sizeof(Node) - MAX_KEY + node.key_size


cdef inline Key key_of(const Node* node) noexcept nogil:
    cdef Key key
    key.data = &node.key[0]
    key.size = node.key_size
    return key


cdef inline int compare(Key one, Key other) noexcept nogil:
    cdef int order = memcmp(one.data, other.data, min(one.size, other.size))
    return order if order else (one.size > other.size) - (one.size < other.size)


cdef inline bint differs(const uint8_t* digest, const uint8_t* other) noexcept nogil:
    return memcmp(digest, other, HASH_SIZE) != 0


cdef inline void hash_two(
    const uint8_t* first, size_t size, const uint8_t* then, size_t then_size, uint8_t* digest
) noexcept nogil:
    cdef SHA256_CTX context
    SHA256_Init(&context)
    SHA256_Update(&context, first, size)
    SHA256_Update(&context, then, then_size)
    SHA256_Final(digest, &context)


cdef inline void hash_node(
    const uint8_t* left, const uint8_t* entry, const uint8_t* right, uint8_t* digest
) noexcept nogil:
    cdef uint8_t[1 + 2 * HASH_SIZE] start
    start[0] = NODE
    memcpy(&start[1], left, HASH_SIZE)
    memcpy(&start[1 + HASH_SIZE], entry, HASH_SIZE)
    hash_two(start, sizeof(start), right, HASH_SIZE, digest)


cdef inline uint64_t get_big_endian(const uint8_t* data, int width) noexcept nogil:
    cdef uint64_t number = 0
    cdef int place
    for place in range(width):
        number = number << 8 | data[place]
    return number


cdef inline void put_big_endian(uint8_t* data, int width, uint64_t number) noexcept nogil:
    cdef int place
    for place in range(width):
        data[place] = <uint8_t>(number >> 8 * (width - 1 - place))


cdef inline size_t key_size_of(const uint8_t* part) noexcept nogil:
    return get_big_endian(part + 5, 2)


cdef inline size_t size_of(const uint8_t* part) noexcept nogil:
    return PART_HEADER + key_size_of(part) + get_big_endian(part + 7, 2)


cdef inline Key key_in(const uint8_t* part) noexcept nogil:
    cdef Key key
    key.data, key.size = part + PART_HEADER, key_size_of(part)
    return key


cdef inline int width_of(int code) noexcept nogil:
    """The bytes of a distance, 0, 1, 3, 4 or 5, by its digit in the shape byte."""
    return code + (code > 1)


cdef int damaged(const char* cause) except -1 with gil:
    raise hashing.damaged(cause.decode())


cdef int too_deep() except -1 with gil:
    raise nodes.too_deep()


cdef int out_of_memory() except -1 with gil:
    raise MemoryError()


cdef void* allocate(size_t size) except NULL nogil:
    cdef void* memory = malloc(size)
    if memory == NULL:
        out_of_memory()
    return memory


@cython.final
cdef class Buffer:
    """Bytes that grow at their end. Growing moves them, so keep offsets and not pointers."""

    cdef uint8_t* data
    cdef size_t size, capacity

    def __dealloc__(self):
        free(self.data)

    cdef uint8_t* extend(self, size_t size) except NULL nogil:
        """Add so many bytes, for the caller to fill."""
        cdef void* moved
        if size >= self.capacity - self.size:
            moved = realloc(self.data, 2 * (self.size + size) + 256)
            if moved == NULL:
                out_of_memory()
            self.data, self.capacity = <uint8_t*>moved, 2 * (self.size + size) + 256
        self.size += size
        return self.data + self.size - size


cdef inline bytes as_bytes(const uint8_t* data, size_t size):
    return PyBytes_FromStringAndSize(<const char*>data, size)


cdef Key key_from(bytes key) except *:
    """A view of the bytes, which the caller must keep alive."""
    cdef Key view
    view.size = len(key)
    view.data = key
    return view


cdef Buffer keys_from(tuple keys):
    """A `Key` for each of the bytes, which the caller must keep alive."""
    cdef Buffer views = Buffer()
    for key in keys:
        (<Key*>views.extend(sizeof(Key)))[0] = key_from(key)
    return views


cdef int copy_hash(uint8_t* target, bytes digest) except -1:
    if len(digest) != HASH_SIZE:
        raise ValueError("A hash has 32 bytes.")
    memcpy(target, <const uint8_t*>digest, HASH_SIZE)
    return 0


cdef Subtree subtree_from(top) except *:
    cdef Subtree subtree
    copy_hash(subtree.digest, top.digest)
    subtree.address, subtree.work = top.address, top.work
    return subtree


cdef object as_subtree(const Subtree* subtree):
    return nodes.Subtree(as_bytes(subtree.digest, HASH_SIZE), subtree.address, subtree.work)
