# Apply a sorted change set to a tree in one pass. `plain/merge.py` explains the method.

cdef enum:
    BATCH_BYTES = 262144


cdef int broken_rule(uint32_t snapshot, const char* fault, Key key) except -1 with gil:
    raise nodes.broken_rule(snapshot, fault.decode(), as_bytes(key.data, key.size))


cdef int would_be_too_deep() except -1 with gil:
    raise nodes.would_be_too_deep()


@cython.final
cdef class Changes:
    """The changes to apply, taken from Python in batches.

    Python may read the same tree meanwhile, so hold no node of the cache across `advance`.
    """

    cdef object source
    cdef bytes last_key
    cdef uint32_t snapshot
    # Each change as a first part, except that its kind says whether it amends.
    cdef Buffer batch
    cdef size_t position
    # The next change to apply, or NULL after the last.
    cdef uint8_t* next

    def __cinit__(self, changes, uint32_t snapshot):
        self.source, self.snapshot = iter(changes), snapshot
        self.batch, self.last_key = Buffer(), b""

    cdef int advance(self) except -1 nogil:
        if self.position == self.batch.size:
            self.refill()
        self.next = self.batch.data + self.position if self.batch.size else NULL
        if self.next != NULL:
            self.position += size_of(self.next)
        return 0

    cdef int refill(self) except -1 with gil:
        cdef bytes key, value
        cdef size_t key_size, value_size
        cdef uint8_t* part
        self.position = self.batch.size = 0
        for key, value, is_amend in self.source:
            key_size, value_size = len(key), len(value)
            if not 0 < key_size <= MAX_KEY or value_size > MAX_VALUE:
                raise nodes.broken_rule(
                    self.snapshot, "has a key or a value of a wrong size at", key
                )
            if compare(key_from(key), key_from(self.last_key)) < 0:
                raise nodes.broken_rule(self.snapshot, "is out of order at", key)
            self.last_key = key
            part = self.batch.extend(PART_HEADER + key_size + value_size)
            part[0] = LATER_PART if is_amend else FIRST_PART
            put_big_endian(part + 1, 4, self.snapshot)
            put_big_endian(part + 5, 2, key_size)
            put_big_endian(part + 7, 2, value_size)
            memcpy(part + PART_HEADER, <const uint8_t*>key, key_size)
            memcpy(part + PART_HEADER + key_size, <const uint8_t*>value, value_size)
            if self.batch.size >= BATCH_BYTES:
                break
        return 0

    cdef inline bint is_below(self, const Node* bound) noexcept nogil:
        """Whether there is a next change, with a key below the node's. NULL is above all keys."""
        if self.next == NULL:
            return False
        return bound == NULL or compare(key_in(self.next), key_of(bound)) < 0

    cdef inline bint is_at(self, const Node* node) noexcept nogil:
        return self.next != NULL and compare(key_in(self.next), key_of(node)) == 0


@cython.final
cdef class Output:
    """Collects bytes for an `Appender`, and calls it only when `make_room` would do something."""

    cdef object appender
    cdef bint is_written
    cdef Buffer buffer
    cdef int64_t start  # the address of the buffer's first byte
    cdef size_t room

    def __cinit__(self, appender):
        self.appender, self.is_written, self.buffer = appender, appender is not None, Buffer()

    cdef inline int64_t address(self) noexcept nogil:
        return self.start + self.buffer.size

    cdef int64_t append(self, const uint8_t* data, size_t size) except -1 nogil:
        memcpy(self.buffer.extend(size), data, size)
        return self.address() - size

    cdef int make_room(self) except -1 nogil:
        return self.hand_over(True) if self.buffer.size >= self.room else 0

    cdef int hand_over(self, bint more_follows) except -1 with gil:
        if self.buffer.size:
            self.appender.append(as_bytes(self.buffer.data, self.buffer.size))
            self.buffer.size = 0
        if more_follows:
            self.room = self.appender.make_room()
            self.start = self.appender.address
        return 0

    cdef int64_t append_node(self, const Node* node, bint with_hash) except -1 nogil:
        cdef uint8_t[MAX_NODE_SIZE] raw
        cdef int64_t[3] targets
        cdef int64_t distance
        cdef int field, code, place, shape = 0, end = 1
        targets[0], targets[1] = node.entry_address, node.left.address
        targets[2] = node.right.address
        for field in range(3):
            if not 0 <= targets[field] <= self.address():
                damaged("an address lies outside the tree's files")
            distance = self.address() - targets[field] if targets[field] else 0
            code = 0
            while code < 4 and distance >> 8 * width_of(code):
                code += 1
            for place in range(width_of(code)):
                raw[end + place] = <uint8_t>(distance >> 8 * place)
            shape, end = 5 * shape + code, end + width_of(code)
        raw[0] = shape + HASH_STORED * with_hash
        memcpy(&raw[end], node.digest, HASH_SIZE)
        return self.append(raw, end + HASH_SIZE * with_hash)


# A node of the new tree, until both its sides are known.
cdef struct Draft:
    Subtree before  # what it topped in the old tree, if it is not new
    size_t unwritten  # the size of its new entry, which waits in `Merge.unwritten`
    int left_height
    Node node


@cython.final
cdef class Merge:
    """One snapshot's merge."""

    cdef Verified old
    cdef Changes changes
    cdef Output out
    cdef uint32_t snapshot
    cdef uint64_t new_keys
    # The old tree's opened nodes by depth, from 1. In place 0 is the node of a new key.
    cdef Node* opened
    cdef Draft* spine
    cdef int spine_size
    # The new entries of the spine, end to end, and one part that is not there yet.
    cdef Buffer unwritten, part

    def __cinit__(
        self, Verified old not None, Changes changes not None, Output out not None, snapshot
    ):
        self.old, self.changes, self.out, self.snapshot = old, changes, out, snapshot
        self.unwritten, self.part = Buffer(), Buffer()
        self.opened = <Node*>allocate((MAX_DEPTH + 1) * sizeof(Node))
        self.spine = <Draft*>allocate((MAX_DEPTH + 1) * sizeof(Draft))

    def __dealloc__(self):
        free(self.opened)
        free(self.spine)

    cdef int run(self, Subtree* top) except -1 nogil:
        """Apply the changes, and make `top` the new tree."""
        self.changes.advance()
        self.walk(top, NULL, 1)
        self.complete_below(NULL, top)
        return self.out.hand_over(False)

    cdef int walk(self, Subtree* top, const Node* bound, int depth) except -1 nogil:
        """Add to the row a subtree and the changes below `bound`. Leaves its untouched end."""
        cdef Subtree untouched
        cdef const Node* found
        cdef Node* node
        if not self.changes.is_below(bound):
            return 0
        if not top.address:
            while self.changes.is_below(bound):
                self.put()
            memset(top, 0, sizeof(Subtree))
            return 0
        if depth > MAX_DEPTH:
            would_be_too_deep()
        node = &self.opened[depth]
        if not self.old.cache.take(top.digest, node):
            found = self.old.read(top)
            memcpy(node, found, node_size(found))
        untouched = node.left
        self.walk(&untouched, node, depth + 1)
        self.part.size = 0
        if self.changes.is_at(node):
            self.amend(node, self.old.entry(node.entry_address, node.entry_hash))
        self.add(node, top, &untouched)
        top[0] = node.right
        return self.walk(top, bound, depth + 1)

    cdef int put(self) except -1 nogil:
        cdef const uint8_t* change = self.changes.next
        cdef Node* node = self.opened
        cdef Subtree before, untouched
        if change[0] != FIRST_PART:
            broken_rule(self.snapshot, "amends the absent key", key_in(change))
        memset(node, 0, sizeof(Node) - MAX_KEY)
        node.key_size = key_size_of(change)
        memcpy(node.key, change + PART_HEADER, node.key_size)
        self.old.cache.set_rank(node)
        hash_two(change, size_of(change), change, 0, node.entry_hash)
        self.part.size = 0
        memcpy(self.part.extend(size_of(change)), change, size_of(change))
        self.new_keys += 1
        self.changes.advance()
        if self.changes.is_at(node):
            self.amend(node, 1)
        before = untouched = node.left
        return self.add(node, &before, &untouched)

    cdef int amend(self, Node* node, int parts) except -1 nogil:
        """Apply every further change of the node's key, whose entry has so many parts."""
        cdef const uint8_t* change
        cdef uint8_t* part
        cdef size_t size
        if self.out.is_written:
            self.out.make_room()
            if self.part.size:
                node.entry_address = self.out.append(self.part.data, self.part.size)
        while self.changes.is_at(node):
            change, parts = self.changes.next, parts + 1
            if change[0] != LATER_PART:
                broken_rule(self.snapshot, "overwrites", key_of(node))
            if parts > MAX_PARTS:
                broken_rule(self.snapshot, "adds too many parts to", key_of(node))
            self.part.size, size = 0, size_of(change) - node.key_size
            part = self.part.extend(size + PREVIOUS_PART)
            memcpy(part, change, PART_HEADER)
            put_big_endian(part + 5, 2, 0)
            memcpy(part + PART_HEADER, change + PART_HEADER + node.key_size, size - PART_HEADER)
            put_big_endian(part + size, PREVIOUS_PART, node.entry_address)
            hash_two(part, size, node.entry_hash, HASH_SIZE, node.entry_hash)
            if self.out.is_written:
                node.entry_address = self.out.append(part, size + PREVIOUS_PART)
            self.changes.advance()
        self.part.size = 0
        return 0

    cdef int add(self, const Node* node, const Subtree* before, Subtree* untouched) except -1 nogil:
        """Put the row's next node on the spine. `untouched` lies between it and the last."""
        # That also shows that the spine has room.
        cdef int height = self.complete_below(node, untouched)
        cdef Draft* draft = &self.spine[self.spine_size]
        self.spine_size += 1
        memcpy(&draft.node, node, node_size(node))
        draft.before, draft.node.left, draft.left_height = before[0], untouched[0], height
        draft.unwritten = self.part.size
        if self.part.size:
            memcpy(self.unwritten.extend(self.part.size), self.part.data, self.part.size)
        return 0

    cdef int complete_below(self, const Node* higher, Subtree* right) except -1 nogil:
        """Complete into `right` the spine's nodes below a node, or all. Returns their height."""
        cdef Draft* draft
        cdef int height = 0
        while self.spine_size:
            draft = &self.spine[self.spine_size - 1]
            if higher != NULL and not self.old.cache.is_below(&draft.node, higher):
                break
            self.spine_size -= 1
            self.complete(draft, right)
            height = 1 + max(draft.left_height, height)
        if height + self.spine_size > MAX_DEPTH:
            would_be_too_deep()
        return height

    cdef int complete(self, Draft* draft, Subtree* subtree) except -1 nogil:
        """Give a draft its right side, `subtree`, and make that the whole."""
        cdef Node* node = &draft.node
        cdef int work = 1 + node.left.work + subtree.work
        node.right = subtree[0]
        hash_node(node.left.digest, node.entry_hash, node.right.digest, node.digest)
        memcpy(subtree.digest, node.digest, HASH_SIZE)
        self.unwritten.size -= draft.unwritten
        if not self.out.is_written:
            subtree.address, subtree.work = NOWHERE, 0
            return 0
        subtree.work = work if work <= self.old.stored.skip else 0
        subtree.address = draft.before.address
        if differs(node.digest, draft.before.digest):
            self.out.make_room()
            if draft.unwritten:
                node.entry_address = self.out.append(
                    self.unwritten.data + self.unwritten.size, draft.unwritten
                )
            subtree.address = self.out.append_node(node, subtree.work == 0)
        # New keys stay out of the cache, or one large bag would fill it to no purpose.
        if draft.before.address:
            self.old.cache.offer(node, False)
        return 0
