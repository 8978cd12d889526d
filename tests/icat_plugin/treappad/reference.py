"""A naive second implementation, written from docs/format.md and sharing no code with the first."""

from hashlib import sha256


def u(number, size):
    return number.to_bytes(size, "big")


def entry_hash(key, parts):
    (snapshot, value), *later = parts
    head = b"\x00" + u(snapshot, 4) + u(len(key), 2) + u(len(value), 2)
    digest = sha256(head + key + value).digest()
    for snapshot, value in later:
        head = b"\x01" + u(snapshot, 4) + u(0, 2) + u(len(value), 2)
        digest = sha256(head + value + digest).digest()
    return digest


def priority(salt, key):
    return sha256(b"\x03" + salt + key).digest()


def root(salt, entries):
    """`entries` maps each key to its list of (snapshot, value)."""
    if not entries:
        return bytes(32)
    top = max(entries, key=lambda key: priority(salt, key))
    left = root(salt, {key: parts for key, parts in entries.items() if key < top})
    right = root(salt, {key: parts for key, parts in entries.items() if key > top})
    return sha256(b"\x02" + left + entry_hash(top, entries[top]) + right).digest()


def tree_of(key, trees):
    stem = key[: key.index(0)] if 0 in key else key
    return int.from_bytes(sha256(b"\x07" + stem).digest()[:4]) % trees


def roots(salt, entries, trees):
    shares = [{k: v for k, v in entries.items() if tree_of(k, trees) == n} for n in range(trees)]
    return b"".join(root(salt, share) for share in shares)


def authenticators(records):
    chain = []
    for number, record in enumerate(records):
        steps = [2**level for level in range(32) if number and number % 2**level == 0]
        linked = b"".join(chain[number - step] for step in steps)
        digest = sha256(b"\x05" + record).digest()
        chain.append(sha256(b"\x06" + u(number, 4) + digest + linked).digest())
    return chain


def read_catalog(folder):
    """Each snapshot's entries, taken from the files alone and checked against the head's token."""
    head = (folder / "head").read_bytes()
    assert head[:9] == b"ICATHEAD\x01"
    assert sha256(head[:-32]).digest() == head[-32:]
    salt, newest, token = head[10:42], int.from_bytes(head[42:46]), head[46:78]
    index, log, roots = ((folder / name).read_bytes() for name in ("index", "records", "roots"))
    records, snapshots = [], []
    for number in range(newest + 1):
        slot = index[44 * number : 44 * number + 44]
        offset, size = int.from_bytes(slot[:8]), int.from_bytes(slot[8:12])
        records.append(log[offset : offset + size])
        entries = dict(_subtree(folder, int.from_bytes(roots[61 * number + 1 : 61 * number + 9])))
        assert root(salt, entries) == records[-1][13:45]
        snapshots.append(entries)
    assert authenticators(records)[-1] == token
    return snapshots


def _bytes_at(folder, address):
    return (folder / f"tree-{address // 2**30:04d}").read_bytes()[address % 2**30 :]


def _subtree(folder, address):
    if address:
        raw = _bytes_at(folder, address)
        shape, position, distances = raw[0] % 128, 1, []
        for code in (shape // 25, shape // 5 % 5, shape % 5):
            width = (0, 1, 3, 4, 5)[code]
            distances.append(int.from_bytes(raw[position : position + width], "little"))
            position += width
        entry, left, right = (distance and address - distance for distance in distances)
        yield from _subtree(folder, left)
        yield _entry(folder, entry)
        yield from _subtree(folder, right)


def _entry(folder, address):
    raw = _bytes_at(folder, address)
    value_at = 9 + int.from_bytes(raw[5:7])
    end = value_at + int.from_bytes(raw[7:9])
    part = (int.from_bytes(raw[1:5]), raw[value_at:end])
    if raw[0] == 0:
        return raw[9:value_at], [part]
    key, parts = _entry(folder, int.from_bytes(raw[end : end + 8]))
    return key, [*parts, part]


def chain(salt, length, rising):
    """Keys whose tree is one path, from the deepest up. The keys rise or fall along it."""
    keys, number = [], 0
    while len(keys) < length:
        number += 1
        key = b"%07d" % (number if rising else 9_999_999 - number)
        if int.from_bytes(priority(salt, key)[:2]) * length >> 16 == len(keys):
            keys.append(key)
    return keys
