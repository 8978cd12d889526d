# Answer from the tree. Each node is verified against its parent before it decides anything.

cdef enum:
    KEYS_IN_FLIGHT = 256
    MOST_ROUNDS = 64


@cython.final
cdef class Verified:
    """Verified nodes and entries. A node that is returned lasts until the next is asked for."""

    cdef Stored stored
    cdef Cache cache
    # After a descent that was on a path and found nothing: the next greater key, if any.
    cdef Buffer greater

    def __cinit__(self, Stored stored not None, Cache cache not None):
        self.stored, self.cache, self.greater = stored, cache, Buffer()

    cdef void begin(self) noexcept nogil:
        """Start a call. The files may have changed since the last."""
        self.stored.blocks.call += 1
        self.stored.blocks.may_wait = True
        self.stored.parts.size = 0

    cdef const Node* read(self, const Subtree* top) except NULL nogil:
        cdef Node* node = self.stored.find_recent(top.digest)
        if node == NULL:
            node = self.stored.whole_node(top.address)
            if differs(node.digest, top.digest):
                damaged("a node does not match its hash")
        self.cache.set_rank(node)
        return node

    cdef const Node* read_and_offer(self, const Subtree* top, bint on_path) except NULL nogil:
        cdef const Node* node = self.read(top)
        self.cache.offer(node, on_path)
        return node

    cdef int entry(self, int64_t address, const uint8_t* entry_hash) except -1 nogil:
        """Make `stored.parts` the entry of a verified node, and return how many parts it has."""
        cdef uint8_t[HASH_SIZE] digest
        self.stored.parts.size = 0
        cdef int count = self.stored.entry(address, digest)
        if differs(digest, entry_hash):
            damaged("an entry does not match its hash")
        return count

    cdef const Node* descend(self, Subtree top, Key key, bint on_path) except? NULL nogil:
        """The node of a key, or NULL if there is none."""
        cdef const Node* node
        cdef int order, depth = 0
        self.greater.size = 0
        while top.address:
            depth += 1
            if depth > MAX_DEPTH:
                too_deep()
            node = self.cache.find(top.digest)
            if node == NULL:
                node = self.read_and_offer(&top, on_path)
            order = compare(key, key_of(node))
            if order == 0:
                return node
            if order < 0 and on_path:
                self.greater.size = 0
                memcpy(self.greater.extend(node.key_size), node.key, node.key_size)
            top = node.left if order < 0 else node.right
        return NULL

    cdef int pass_absent(
        self, Subtree top, const Key* keys, size_t* number, size_t end
    ) except -1 nogil:
        """Move `number` on to the first key that exists, or to `end`."""
        cdef size_t start = number[0]
        while number[0] < end:
            if number[0] == start or not self.is_in_gap(keys[number[0] - 1], keys[number[0]]):
                if self.descend(top, keys[number[0]], True) != NULL:
                    break
            number[0] += 1
        return 0

    cdef ssize_t first_present(self, Subtree top, const Key* keys, size_t count) except -1:
        """The number of the first key that exists, or `count`. Only `pass_absent` decides it."""
        cdef size_t number = 0, end
        while True:
            try:
                self.stored.blocks.may_wait = False
                with nogil:
                    self.pass_absent(top, keys, &number, count)
                return number
            except WouldWait:
                end = min(count, number + KEYS_IN_FLIGHT)
            self.fetch_paths(top, keys + number, end - number, True)
            self.stored.blocks.may_wait = True
            with nogil:
                self.pass_absent(top, keys, &number, end)
            if number < end:
                return number

    cdef int fetch_paths(self, Subtree top, const Key* keys, size_t count, bint on_path) except -1:
        """Bring the paths to some keys into the page cache, with the disk at work on all at once.

        Each descent goes as far as it can without waiting, which starts its next read.
        """
        cdef list waiting = list(range(count)), asked
        cdef size_t number
        cdef const Node* node
        for _ in range(MOST_ROUNDS):
            asked, waiting = waiting, []
            for number in asked:
                self.stored.parts.size = 0
                # The first waits, which gives the other reads time to arrive.
                self.stored.blocks.may_wait = number == asked[0]
                try:
                    with nogil:
                        node = self.descend(top, keys[number], on_path)
                        if node != NULL:
                            self.entry(node.entry_address, node.entry_hash)
                except WouldWait:
                    waiting.append(number)
                except TamperedError:
                    # The caller meets it again, unless it stops at an earlier key.
                    return 0
        return 0

    cdef bint is_in_gap(self, Key absent, Key key) noexcept nogil:
        """Whether a key lies between the last absent one and the tree's next, as a bag's do."""
        cdef Key greater
        greater.data, greater.size = self.greater.data, self.greater.size
        return compare(absent, key) <= 0 and (not greater.size or compare(key, greater) < 0)


@cython.final
cdef class Lookups:
    """Looks up many keys without the GIL, and overlaps the reads that have to wait for the disk."""

    cdef Verified verified
    # The values so far, end to end, and for each key its value's size, or -1 if it is absent.
    cdef Buffer values, sizes
    cdef size_t done

    def __cinit__(self, Verified verified not None):
        self.verified, self.values, self.sizes = verified, Buffer(), Buffer()

    cdef list run(self, Subtree top, const Key* keys, size_t count):
        """Each key's value or None. Only `collect` decides them."""
        cdef size_t end
        while self.done < count:
            try:
                self.verified.stored.blocks.may_wait = False
                with nogil:
                    self.collect(top, keys, count)
                break
            except WouldWait:
                end = min(count, self.done + KEYS_IN_FLIGHT)
            self.verified.fetch_paths(top, keys + self.done, end - self.done, False)
            self.verified.stored.blocks.may_wait = True
            with nogil:
                self.collect(top, keys, end)
        return self.as_list()

    cdef int collect(self, Subtree top, const Key* keys, size_t end) except -1 nogil:
        cdef const Node* node
        cdef const uint8_t* part
        cdef size_t start, skipped, size
        cdef int parts
        while self.done < end:
            start = self.values.size
            node = self.verified.descend(top, keys[self.done], False)
            if node != NULL:
                parts = self.verified.entry(node.entry_address, node.entry_hash)
                part = self.verified.stored.parts.data
                for _ in range(parts):
                    skipped = PART_HEADER + key_size_of(part)
                    size = size_of(part) - skipped
                    memcpy(self.values.extend(size), part + skipped, size)
                    part += skipped + size
            (<ssize_t*>self.sizes.extend(sizeof(ssize_t)))[0] = (
                -1 if node == NULL else <ssize_t>(self.values.size - start)
            )
            self.done += 1
        return 0

    cdef list as_list(self):
        cdef const ssize_t* sizes = <ssize_t*>self.sizes.data
        cdef size_t number, start = 0
        cdef list found = [None] * self.done
        for number in range(self.done):
            if sizes[number] >= 0:
                found[number] = as_bytes(self.values.data + start, sizes[number])
                start += sizes[number]
        return found


@cython.final
cdef class Scan:
    """Collects a range's entries, and verifies them by hashing from the leaves up."""

    cdef Stored stored
    cdef tuple bounds  # keeps `low` and `high` alive
    cdef Key low, high
    cdef size_t room
    cdef Buffer starts  # where each collected entry begins in `stored.parts`

    def __cinit__(self, Stored stored not None, bytes low, bytes high, size_t room):
        self.stored, self.bounds, self.room, self.starts = stored, (low, high), room, Buffer()
        self.low, self.high = key_from(low), key_from(high)

    cdef int run(self, const Subtree* top) except -1 nogil:
        cdef Subtree found
        self.walk(top.address, 1, True, &found)
        if differs(found.digest, top.digest):
            damaged("a range of entries does not match its hash")
        return 0

    cdef int walk(self, int64_t address, int depth, bint is_wanted, Subtree* found) except -1 nogil:
        """Collect from a subtree if it may hold part of the range, and find its hash."""
        cdef StoredNode node
        cdef Subtree left, right
        cdef uint8_t[HASH_SIZE] entry_hash
        cdef size_t start = self.stored.parts.size, size
        cdef int parts, from_low, from_high
        if not (address and is_wanted and self.room):
            return self.stored.subtree(address, self.stored.skip, found)
        if depth > MAX_DEPTH:
            too_deep()
        self.stored.node(address, &node)
        parts = self.stored.entry(node.entry, entry_hash)
        size = (self.stored.parts.size - start - parts * PART_HEADER) // USUAL_ENTRY
        self.room -= min(size, self.room - 1)
        from_low = compare(key_in(self.stored.parts.data + start), self.low)
        from_high = compare(key_in(self.stored.parts.data + start), self.high)
        if not from_high < 0 <= from_low:
            self.stored.parts.size = start
        self.walk(node.left, depth + 1, from_low > 0, &left)
        if self.room and from_high < 0 <= from_low:
            (<size_t*>self.starts.extend(sizeof(size_t)))[0] = start
            self.room -= 1
        self.walk(node.right, depth + 1, from_high < 0, &right)
        hash_node(left.digest, entry_hash, right.digest, found.digest)
        return 0

    cdef list as_entries(self):
        cdef size_t* starts = <size_t*>self.starts.data
        cdef size_t number, count = self.starts.size // sizeof(size_t)
        return [self.stored.as_entry(starts[number]) for number in range(count)]
