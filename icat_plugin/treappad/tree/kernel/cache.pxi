# Keep verified nodes, by their hashes, in bounded memory.

cdef enum:
    # A table has from two to four chains for each node.
    CHAIN_BYTES = 24
    USUAL_NODE = 256
    FIRST_CHAINS = 64


cdef inline Node* node_after(Link* link) noexcept nogil:
    """A node follows each link of a chain, and ends where its key does."""
    return <Node*>(link + 1)


@cython.final
cdef class Table:
    """A hash table of nodes, with a chain in each place."""

    cdef Link** chains
    cdef size_t chain_count, count
    cdef Pool pool

    def __cinit__(self):
        self.pool = Pool()

    def __dealloc__(self):
        give_pages(self.chains, self.chain_count * sizeof(Link*))

    cdef inline size_t size(self) noexcept nogil:
        return self.pool.in_use + CHAIN_BYTES * self.count

    cdef inline Link** chain(self, const uint8_t* digest) noexcept nogil:
        return &self.chains[get_big_endian(digest, 4) & (self.chain_count - 1)]

    cdef Link** place(self, const uint8_t* digest) noexcept nogil:
        """What points to the node with this hash, or NULL."""
        if not self.count:
            return NULL
        cdef Link** place = self.chain(digest)
        cdef int line
        while place[0] != NULL:
            # Waiting for memory is most of a descent's time, so ask for the whole node at once.
            for line in range(1, 4):
                prefetch(<uint8_t*>place[0] + 64 * line)
            if not differs(node_after(place[0]).digest, digest):
                return place
            place = &place[0].next
        return NULL

    cdef int add(self, const Node* node) except -1 nogil:
        if 2 * self.count >= self.chain_count:
            self.grow()
        cdef Link* link = self.pool.take(sizeof(Link) + node_size(node))
        memcpy(node_after(link), node, node_size(node))
        self.attach(link)
        self.count += 1
        return 0

    cdef inline void attach(self, Link* link) noexcept nogil:
        cdef Link** chain = self.chain(node_after(link).digest)
        link.next = chain[0]
        chain[0] = link

    cdef void remove(self, Link** place) noexcept nogil:
        cdef Link* link = place[0]
        place[0] = link.next
        self.count -= 1
        self.pool.give(link, sizeof(Link) + node_size(node_after(link)))

    cdef int grow(self) except -1 nogil:
        cdef Link** old = self.chains
        cdef Link* link
        cdef size_t number, old_count = self.chain_count
        cdef size_t count = max(2 * old_count, <size_t>FIRST_CHAINS)
        cdef Link** chains = <Link**>take_pages(count * sizeof(Link*))
        if chains == NULL:
            out_of_memory()
        self.chains, self.chain_count = chains, count
        for number in range(old_count):
            while old[number] != NULL:
                link = old[number]
                old[number] = link.next
                self.attach(link)
        give_pages(old, old_count * sizeof(Link*))
        return 0

    cdef void drop_below(self, uint64_t rank) noexcept nogil:
        cdef size_t number
        cdef Link** place
        for number in range(self.chain_count):
            place = &self.chains[number]
            while place[0] != NULL:
                if node_after(place[0]).rank < rank:
                    self.remove(place)
                else:
                    place = &place[0].next

    cdef void clear(self) noexcept nogil:
        self.pool.clear()
        give_pages(self.chains, self.chain_count * sizeof(Link*))
        self.chains, self.chain_count, self.count = NULL, 0, 0


@cython.final
cdef class Cache:
    """Two tables of verified nodes. A node found in either lasts until the next `offer`.

    The upper one has the highest priorities, which are the top of the tree, where all paths meet.
    The other has the rest of the paths to keys that wait for a seal, so that they are read once.
    """

    cdef Table upper, paths
    cdef size_t upper_room, path_room
    cdef uint64_t entries, lowest_rank
    cdef uint8_t[1 + HASH_SIZE] priority_prefix

    def __cinit__(self, bytes salt, size_t capacity):
        self.upper, self.paths = Table(), Table()
        self.path_room = capacity // 7
        self.upper_room = capacity - self.path_room
        self.priority_prefix[0] = PRIORITY
        copy_hash(&self.priority_prefix[1], salt)

    cdef inline void priority(self, const Node* node, uint8_t* priority) noexcept nogil:
        hash_two(self.priority_prefix, 1 + HASH_SIZE, node.key, node.key_size, priority)

    cdef void set_rank(self, Node* node) noexcept nogil:
        cdef uint8_t[HASH_SIZE] priority
        self.priority(node, priority)
        node.rank = get_big_endian(priority, 4)

    cdef bint is_below(self, const Node* one, const Node* other) noexcept nogil:
        """Whether one node's priority is lower than another's."""
        cdef uint8_t[HASH_SIZE] ones, others
        if one.rank != other.rank:
            return one.rank < other.rank
        self.priority(one, ones)
        self.priority(other, others)
        return memcmp(ones, others, HASH_SIZE) < 0

    cdef const Node* find(self, const uint8_t* digest) noexcept nogil:
        cdef Link** place = self.upper.place(digest)
        if place == NULL:
            place = self.paths.place(digest)
        return NULL if place == NULL else node_after(place[0])

    cdef bint take(self, const uint8_t* digest, Node* target) noexcept nogil:
        """Move a node out of the cache if it is there, since a copy is about to replace it."""
        return take_from(self.upper, digest, target) or take_from(self.paths, digest, target)

    cdef int offer(self, const Node* node, bint on_path) except -1 nogil:
        """Keep a verified node if it is high enough, or if it is on a path and there is room."""
        if node.rank >= self.lowest_rank:
            if self.upper.size() >= self.upper_room:
                self.make_room()
            # Spare slots pile up if the keys' lengths change.
            if self.upper.pool.cut > self.upper_room:
                self.upper.clear()
            self.upper.add(node)
        elif on_path and self.paths.size() < self.path_room:
            self.paths.add(node)
        return 0

    cdef void expect(self, uint64_t entries) noexcept nogil:
        """Take in fewer priorities as the tree grows. They are spread evenly over the entries."""
        cdef size_t held = self.upper.count
        cdef double each = self.upper.size() // held if held else USUAL_NODE
        cdef double room = 0.9 * self.upper_room / each
        self.entries = max(self.entries, entries)
        self.lowest_rank = 0
        if self.entries > room:
            self.lowest_rank = <uint64_t>((1 - room / self.entries) * 4294967296.0)

    cdef void make_room(self) noexcept nogil:
        self.expect(self.entries)
        self.upper.drop_below(self.lowest_rank)
        # What is left over belongs to other snapshots, and cannot be told from the rest.
        if self.upper.size() > self.upper_room // 20 * 19:
            self.upper.clear()


cdef inline bint take_from(Table table, const uint8_t* digest, Node* target) noexcept nogil:
    cdef Link** place = table.place(digest)
    if place == NULL:
        return False
    memcpy(target, node_after(place[0]), node_size(node_after(place[0])))
    table.remove(place)
    return True
