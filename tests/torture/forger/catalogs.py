"""Forge a catalog's files, and read it in every way against the true token."""

from contextlib import closing

from icat_plugin import Catalog, KeyExistsError
from icat_plugin.origin import Origin
from icat_plugin.treappad import AFTER_ALL_KEYS, Pad
from icat_plugin.treappad.checks import check_expected
from icat_plugin.treappad.format import proofs
from icat_plugin.treappad.format.records import LossNote
from tests.icat_plugin.treappad import reference
from tests.support.pads import SALT, TIME, append_forgery, append_runs, as_dict
from tests.torture.forger import stored, truth
from tests.torture.forger.fields import field_edits
from tests.torture.forger.stored import SEGMENT
from tests.torture.forger.truth import AMEND, EPOCHS, KEYS, PUT, SNAPSHOTS, or_error
from tests.torture.sites import pad_of

_NEWEST = len(EPOCHS)


class Catalogs:
    """A catalog of four snapshots, with two changes that wait for a seal."""

    def __init__(self, skip, partitions=1):
        self._skip, self._first = skip, truth.first(partitions)
        files, self._token = self._made(EPOCHS)
        self._layout = stored.Layout(files)
        self.honest = self._layout.files

    def forgeries(self):
        fields = self._layout.fields
        plain = [field for field in fields if field.kind not in ("address", "distance")]
        yield from field_edits(self.honest, plain)
        for field in fields:
            if field not in plain:
                yield from self._redirections(field)
        yield from self._journals()
        yield from self._other_catalogs()

    def check(self, files, counts):
        files = stored.mended(files)
        waiting = stored.waiting(files)
        after = None if waiting is None else truth.applied(SNAPSHOTS[-1], waiting, _NEWEST + 1)
        # A handle for each, since what one read leaves in the cache can hide a fault from the next.
        for read in (_get, _values, _scan, _first_present, _prove, _replay, _put_again):
            with or_error(counts), pad_of(_home_with(files)) as pad:
                check_expected(pad, self._token)
                read(pad, counts)
        for use in (_current, _seal):
            with or_error(counts), pad_of(_home_with(files)) as pad:
                if pad.token == self._token:
                    use(pad, after)
        with or_error(counts), Catalog(Origin.open(_home_with(files))) as catalog:
            catalog.verify(expect=self._token)
            for key in KEYS:
                parts = [(part.snapshot, part.value) for part in catalog.history(key)]
                assert parts == SNAPSHOTS[-1].get(key, []), f"the history of {key} is wrong"
        with or_error(counts), Catalog(Origin.open(_home_with(files))) as catalog:
            catalog.verify(deep=True, expect=self._token)
            assert after is not None, "a deep verify passes changes that cannot be sealed"
            _assert_whole(files)

    def _made(self, epochs, then=lambda pad: None):
        home = truth.new_home()
        with closing(Pad.create(home.files, home.catalog, self._first, SALT, self._skip)) as pad:
            truth.grow(pad, epochs)
            then(pad)
            truth.write(pad, truth.WAITING[: 2 if pad.tree().get(b"oak") else 1])
        files = home.files.contents(home.catalog)
        return {path.name: data for path, data in files.items()}, pad.token

    def _redirections(self, field):
        """Point it at the edges of the address space and at other items.

        Where there is room, what it pointed at is also copied to the new address.
        """
        tree = field.file[:-4] if field.file.startswith("tree-") else self._layout.trees[-1]
        files, items = self.honest, self._layout.items[tree]
        is_distance = field.kind == "distance"
        number = int.from_bytes(field.read(files), "little" if is_distance else "big")
        old = (number and field.base - number) if is_distance else number
        end = SEGMENT + len(files[f"{tree}0001"])
        free = [-SEGMENT, 0, 1, end, 2 * SEGMENT, 1024 * SEGMENT]
        near = sorted(items, key=lambda address: abs(address - (old or field.base)))[:3]
        for new in dict.fromkeys(
            [*free, SEGMENT - 1, SEGMENT, old + 1, field.base, *near, 2**64 - 1]
        ):
            number = field.base - new if is_distance else new
            if new != old and 0 <= number < 256**field.size:
                value = number.to_bytes(field.size, "little" if is_distance else "big")
                forged = field.written(files, value)
                yield f"{field} leads to {new}", forged
                if new in free:
                    # Where there was nothing: a node that claims the hash of nothing.
                    copy = stored.planted(forged, tree, new, items.get(old, b"\x80" + bytes(32)))
                    yield f"{field} leads to a copy at {new}", copy

    def _journals(self):
        for key in KEYS:
            for kinds in ([PUT], [AMEND], [PUT, PUT], [PUT, AMEND]):
                changes = [(kind, key, b"forged") for kind in kinds]
                yield f"the journal holds {changes}", stored.with_journal(self.honest, changes)

    def _other_catalogs(self):
        """Sound in themselves, with hashes that all agree: whole, and one file at a time."""
        rewritten = [[(kind, key, value.lower()) for kind, key, value in e] for e in EPOCHS]
        others = {
            "an older catalog": self._made(EPOCHS[:-1]),
            "a rewritten catalog": self._made(rewritten),
            "a catalog with a snapshot that drops keys": self._made(
                EPOCHS, lambda pad: append_forgery(pad, [(b"oak", b"forged", False)])
            ),
            "a catalog with a loss": self._made(EPOCHS, lambda p: p.seal(TIME, [LossNote(1)])),
        }
        if self._first.partitions > 1:
            others["a catalog with a key in the wrong tree"] = self._made(EPOCHS, _misplace)
        for what, (files, _) in others.items():
            files = stored.Layout(files).files
            yield what, files
            for name, data in files.items():
                yield f"{name} is from {what}", self.honest | {name: data}
                if name in self.honest:
                    yield f"all but {name} is from {what}", files | {name: self.honest[name]}


def _misplace(pad):
    wrong = (reference.tree_of(b"zz", pad.partitions) + 1) % pad.partitions
    runs = [[(b"zz", b"forged", False)] * (tree == wrong) for tree in range(pad.partitions)]
    append_runs(pad, pad.token.number, runs)


def _home_with(files):
    home = truth.new_home()
    home.files.ensure_folder(home.catalog)
    for name, data in files.items():
        home.files.put(home.catalog / name, data)
    return home


def _get(pad, counts):
    for number in (_NEWEST, 2, 1):
        for key in KEYS:
            with or_error(counts):
                entry = pad.tree(number).get(key)
                expected = truth.within(SNAPSHOTS[number], key, key + b"\0")
                assert as_dict([entry] if entry else []) == expected, f"get is wrong for {key}"


def _values(pad, _counts):
    true = [b"".join(v for _, v in SNAPSHOTS[-1][k]) if k in SNAPSHOTS[-1] else None for k in KEYS]
    assert pad.tree(_NEWEST).values(KEYS) == true, "many lookups are wrong"


def _scan(pad, counts):
    for number in (_NEWEST, 1):
        for low, high in ((b"", AFTER_ALL_KEYS), (b"a", b"c"), (b"c", b"g"), (b"g", b"z")):
            with or_error(counts):
                found = as_dict(pad.tree(number).scan(low, high))
                assert found == truth.within(SNAPSHOTS[number], low, high), "a scan is wrong"


def _first_present(pad, counts):
    for key in KEYS:
        with or_error(counts):
            found = pad.tree().first_present(sorted({*truth.ABSENT, key}))
            assert found == (key if key in SNAPSHOTS[-1] else None), f"{key} is not found first"


def _prove(pad, counts):
    for low, high in ((b"a", b"f"), (b"f", b"zz")):
        with or_error(counts):
            tree = pad.tree()
            found = as_dict(proofs.check_members(tree.prove_members(low, high), tree.root))
            assert found == truth.within(SNAPSHOTS[-1], low, high), "a proof leaves out entries"


def _replay(pad, _counts):
    """As a preserver does with what the catalog sends it."""
    home = truth.new_home()
    with closing(Pad.create(home.files, home.catalog, pad.history.record(0), SALT)) as copy:
        for number in range(1, _NEWEST + 1):
            copy.replay(pad.history.record(number), pad.changes(number))
        assert as_dict(copy.tree().scan()) == SNAPSHOTS[-1], "a replay is wrong"


def _put_again(pad, counts):
    for key in SNAPSHOTS[-1]:
        with or_error(counts):
            try:
                pad.write([(key, b"again", False)])
            except KeyExistsError:
                continue
            raise AssertionError(f"{key} is put a second time")


def _current(pad, after):
    assert as_dict(pad.scan_current()) == after, "the entries with those that wait are wrong"


def _seal(pad, after):
    pad.seal(TIME)
    record = pad.history.record(pad.token.number)
    assert after is not None, "a seal passes changes that break the rules"
    root = reference.roots(SALT, after, pad.partitions)
    assert (record.root, record.count) == (root, len(after)), "a wrong seal"


def _assert_whole(files):
    """What a deep verify has passed can be read in full, and copied."""
    for read in (lambda pad: list(pad.tree().scan()), lambda pad: _replay(pad, None)):
        with pad_of(_home_with(files)) as pad:
            try:
                read(pad)
            except Exception as error:
                raise AssertionError("a deep verify passes what cannot be read") from error
