# Parse and hash the tree's stored bytes. Nothing here is verified: the caller compares hashes.

cdef enum:
    RECENT_NODES = 64

cdef struct StoredNode:
    int64_t entry
    int64_t left
    int64_t right
    bint has_digest
    uint8_t[HASH_SIZE] digest

cdef struct StoredPart:
    int64_t address
    uint8_t[PART_HEADER] header


@cython.final
cdef class Stored:
    """The unverified nodes and entries in a tree's files."""

    cdef Blocks blocks
    cdef int skip
    # The entries read for the caller: each one's parts, oldest first, just as they are hashed.
    cdef Buffer parts
    # Nodes that had to be read whole for their hash, by that hash.
    cdef Node* recent
    cdef bint[RECENT_NODES] is_recent

    def __cinit__(self, Blocks blocks not None, int skip):
        self.blocks, self.skip, self.parts = blocks, skip, Buffer()
        self.recent = <Node*>allocate(RECENT_NODES * sizeof(Node))

    def __dealloc__(self):
        free(self.recent)

    cdef void forget(self) noexcept nogil:
        memset(self.is_recent, 0, sizeof(self.is_recent))

    cdef Node* find_recent(self, const uint8_t* digest) noexcept nogil:
        cdef int slot = digest[0] % RECENT_NODES
        if not self.is_recent[slot] or differs(self.recent[slot].digest, digest):
            return NULL
        return &self.recent[slot]

    cdef int node(self, int64_t address, StoredNode* node) except -1 nogil:
        """Read the node at an address, as it lies there."""
        cdef uint8_t[MAX_NODE_SIZE] raw
        cdef int[3] widths
        cdef int64_t[3] distances
        cdef int shape, field, place, end = 1
        self.blocks.copy(address, 0, 1, raw, "a node cannot be read")
        shape, node.has_digest = raw[0] % HASH_STORED, raw[0] >= HASH_STORED
        if shape >= SHAPES:
            damaged("a node cannot be read")
        widths[0] = width_of(shape // 25)
        widths[1] = width_of(shape // 5 % 5)
        widths[2] = width_of(shape % 5)
        self.blocks.copy(
            address,
            1,
            widths[0] + widths[1] + widths[2] + HASH_SIZE * node.has_digest,
            &raw[1],
            "a node cannot be read",
        )
        for field in range(3):
            distances[field] = 0
            for place in range(widths[field]):
                distances[field] |= <int64_t>raw[end + place] << 8 * place
            end += widths[field]
            # Otherwise a child that has entries could lie at the address of "no child".
            if distances[field] >= address:
                damaged("an address lies outside the tree's files")
        node.entry = address - distances[0]
        node.left = address - distances[1] if distances[1] else 0
        node.right = address - distances[2] if distances[2] else 0
        if node.has_digest:
            memcpy(node.digest, &raw[end], HASH_SIZE)
        return 0

    cdef int entry(self, int64_t address, uint8_t* digest) except -1 nogil:
        """Add to `parts` the entry whose newest part is at an address. Returns how many it has."""
        cdef const char* fault = "an entry cannot be read"
        cdef StoredPart[MAX_PARTS] found
        cdef uint8_t[PREVIOUS_PART] previous
        cdef uint8_t* part
        cdef int count = 0, number
        cdef size_t size
        while True:
            if count == MAX_PARTS:
                damaged(fault)
            found[count].address = address
            part = found[count].header
            count += 1
            self.blocks.copy(address, 0, PART_HEADER, part, fault)
            if part[0] == FIRST_PART and 0 < key_size_of(part) <= MAX_KEY:
                break
            if part[0] != LATER_PART or key_size_of(part):
                damaged(fault)
            self.blocks.copy(address, size_of(part), PREVIOUS_PART, previous, fault)
            address = <int64_t>get_big_endian(previous, PREVIOUS_PART)
        for number in range(count - 1, -1, -1):
            size = size_of(found[number].header)
            part = self.parts.extend(size)
            memcpy(part, found[number].header, PART_HEADER)
            self.blocks.copy(
                found[number].address, PART_HEADER, size - PART_HEADER, part + PART_HEADER, fault
            )
            hash_two(part, size, digest, HASH_SIZE if part[0] == LATER_PART else 0, digest)
        return count

    cdef int subtree(self, int64_t address, int spare_work, Subtree* subtree) except -1 nogil:
        """Find a subtree's stored hash, or else work it out from at most `spare_work` nodes."""
        cdef StoredNode stored
        cdef Subtree left, right
        memset(subtree, 0, sizeof(Subtree))
        if not address:
            return 0
        subtree.address = address
        self.node(address, &stored)
        if stored.has_digest:
            memcpy(subtree.digest, stored.digest, HASH_SIZE)
            return 0
        if spare_work < 1:
            damaged("too many hashes are left out")
        self.subtree(stored.left, spare_work - 1, &left)
        self.subtree(stored.right, spare_work - 1 - left.work, &right)
        memcpy(subtree.digest, self.hashed(stored.entry, &left, &right).digest, HASH_SIZE)
        subtree.work = 1 + left.work + right.work
        return 0

    cdef Node* whole_node(self, int64_t address) except NULL nogil:
        """The node at an address, with the hash that its entry and children give."""
        cdef StoredNode stored
        cdef Subtree left, right
        self.node(address, &stored)
        self.subtree(stored.left, self.skip, &left)
        self.subtree(stored.right, self.skip, &right)
        return self.hashed(stored.entry, &left, &right)

    cdef Node* hashed(self, int64_t entry, Subtree* left, Subtree* right) except NULL nogil:
        """Make a recent node. It lasts until the next is made."""
        cdef uint8_t[HASH_SIZE] entry_hash, digest
        cdef size_t start = self.parts.size
        self.entry(entry, entry_hash)
        hash_node(left.digest, entry_hash, right.digest, digest)
        cdef Key key = key_in(self.parts.data + start)
        cdef Node* node = &self.recent[digest[0] % RECENT_NODES]
        self.is_recent[digest[0] % RECENT_NODES] = True
        memcpy(node.digest, digest, HASH_SIZE)
        memcpy(node.entry_hash, entry_hash, HASH_SIZE)
        memcpy(node.key, key.data, key.size)
        node.key_size, node.entry_address = key.size, entry
        node.left, node.right = left[0], right[0]
        self.parts.size = start
        return node

    cdef object as_entry(self, size_t start):
        """The entry that begins at an offset in `parts`."""
        cdef const uint8_t* part = self.parts.data + start
        cdef const uint8_t* end = self.parts.data + self.parts.size
        cdef bytes key = as_bytes(part + PART_HEADER, key_size_of(part))
        cdef size_t value_start
        cdef list parts = []
        while not parts or (part < end and part[0] == LATER_PART):
            value_start = PART_HEADER + key_size_of(part)
            value = as_bytes(part + value_start, size_of(part) - value_start)
            parts.append(entries.TreePart(get_big_endian(part + 1, 4), value))
            part += size_of(part)
        return entries.TreeEntry(key, tuple(parts))
