"""Forge what travels between sites: proofs and change sets."""

from contextlib import closing
from hashlib import sha256

from icat_plugin.treappad import AFTER_ALL_KEYS, Pad
from icat_plugin.treappad.format import proofs, skiplist
from icat_plugin.treappad.format.changesets import decode_changes, encode_changes
from tests.icat_plugin.treappad import reference
from tests.support.pads import SALT, as_dict
from tests.torture.forger import truth
from tests.torture.forger.fields import Reader, field_edits, span_edits
from tests.torture.forger.truth import EPOCHS, KEYS, SNAPSHOTS, or_error
from tests.torture.sites import copied, pad_of

_RANGES = [(b"", AFTER_ALL_KEYS), (b"c", b"g"), *((key, key + b"\0") for key in KEYS)]


def tree_proof_edits(files, name):
    """Each field changed, and each subtree or entry left out: behind its true hash, or wholly."""
    reader, cuts = Reader(name, files[name]), []

    def subtree():
        start, tag = reader.at, reader.number("a subtree's kind", 1)
        if tag == 2:
            digest = sha256(b"\x02" + subtree() + entry() + subtree()).digest()
        else:
            digest = reader.take("a subtree's hash", 32, "hash") if tag else bytes(32)
        cuts.extend((start, reader.at, short) for short in (b"\x00", b"\x01" + digest))
        return digest

    def entry():
        start = reader.at
        if reader.number("an entry's kind", 1) == 3:
            return reader.take("an entry's hash", 32, "hash")
        key_size, count = reader.number("a key's length", 2), reader.number("the parts", 1)
        key, parts = reader.take("a key", key_size), []
        for _ in range(count):
            snapshot = reader.number("a part's snapshot", 4)
            parts.append((snapshot, reader.take("a value", reader.number("a value's length", 2))))
        digest = reference.entry_hash(key, parts)
        cuts.append((start, reader.at, b"\x03" + digest))
        return digest

    reader.number("the version", 1)
    while reader.has_more:
        subtree()
    yield from field_edits(files, reader.fields)
    for start, end, short in cuts:
        if reader.data[start:end] != short:
            forged = reader.data[:start] + short + reader.data[end:]
            yield f"bytes {start} to {end} of {name} are {short.hex()[:8]}", files | {name: forged}


def _grown(epochs, partitions=1):
    home = truth.new_home()
    with closing(Pad.create(home.files, home.catalog, truth.first(partitions), SALT)) as pad:
        truth.grow(pad, epochs)
    return home


class TreeProofs:
    """Proofs of membership, of a range and of absence."""

    def __init__(self, partitions=1):
        with pad_of(_grown(EPOCHS, partitions)) as pad:
            tree = pad.tree()
            self._root, self._proofs = tree.root, [tree.prove_range(*r) for r in _RANGES]
        self.honest = {"proof": self._proofs[0]}

    def forgeries(self):
        for bounds, proof in zip(_RANGES, self._proofs, strict=True):
            for what, files in tree_proof_edits({"proof": proof}, "proof"):
                yield f"from {bounds[0]}, {what}", files

    def check(self, files, counts):
        with or_error(counts):
            shown = as_dict(proofs.check_members(files["proof"], self._root))
            assert shown.items() <= SNAPSHOTS[-1].items(), "a false member"
        for bounds in _RANGES:
            with or_error(counts):
                shown = as_dict(proofs.check_range(files["proof"], self._root, *bounds))
                assert shown == truth.within(SNAPSHOTS[-1], *bounds), "a false range"


class ListProofs:
    """Proofs of a record and of extension, also from a list that forks after snapshot 1."""

    def __init__(self):
        self._proofs, self._tokens = [], []
        for epochs in ([EPOCHS[0], [], [], [], [], []], [*EPOCHS, [], []]):
            with pad_of(_grown(epochs)) as pad:
                history, numbers = pad.history, range(len(pad.history))
                self._proofs += [
                    {"record": history.prove_record(n), "extension": history.prove_extension(n)}
                    for n in numbers
                ]
                self._tokens += map(history.token, numbers)
                self._records, self._true = list(history.records()), self._tokens[-len(numbers) :]
        self.honest = self._proofs[-2]

    def forgeries(self):
        for number, files in enumerate(self._proofs):
            yield f"proof {number} as it is", files
            for name, data in files.items():
                reader = Reader(name, data)
                reader.number("the version", 1)
                if name == "record":
                    reader.number("a record's length", 4)
                    reader.record()
                start = reader.at
                while reader.has_more:
                    reader.take("a hash", 32, "hash")
                spans = [(at, at + 32) for at in range(start, len(data), 32)]
                edits = [
                    *field_edits(files, reader.fields),
                    *span_edits(files, name, spans or [(0, 1)]),
                ]
                yield from ((f"in proof {number}, {what}", forged) for what, forged in edits)

    def check(self, files, counts):
        with or_error(counts):
            record = skiplist.check_record(files["record"], self._true[-1])
            assert record in self._records, "a false record"
        for older in self._tokens:
            with or_error(counts):
                skiplist.check_extension(files["extension"], older, self._true[-1])
                assert older in self._true, "a false extension"


class ChangeSets:
    """Each snapshot's change set, replayed as a preserver does."""

    def __init__(self, partitions=1):
        self._before = [_grown(EPOCHS[:number], partitions) for number in range(len(EPOCHS))]
        with pad_of(_grown(EPOCHS, partitions)) as pad:
            self._records = list(pad.history.records(1))
            self._sets = [b"".join(encode_changes(pad.changes(r.number))) for r in self._records]
        self.honest = {"changes": self._sets[-1]}

    def forgeries(self):
        for number, data in enumerate(self._sets, start=1):
            files, reader, spans = {"changes": data}, Reader("changes", data), []
            reader.number("the version", 1)
            while reader.has_more:
                start = reader.at
                reader.change()
                spans.append((start, reader.at))
            edits = [*field_edits(files, reader.fields), *span_edits(files, "changes", spans)]
            yield from ((f"in snapshot {number}, {what}", forged) for what, forged in edits)

    def check(self, files, counts):
        for home, record in zip(self._before, self._records, strict=True):
            with pad_of(copied(home)) as pad:
                with or_error(counts):
                    pad.replay(record, decode_changes([files["changes"]]))
                    assert files["changes"] == self._sets[record.number - 1], "false changes pass"
                assert as_dict(pad.tree().scan()) == SNAPSHOTS[pad.token.number], "a wrong copy"
