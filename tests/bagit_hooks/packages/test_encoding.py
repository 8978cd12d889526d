"""The bytes in the catalog, which docs/packages.md promises and every later release must read."""

import hashlib

from hypothesis import given
from hypothesis import strategies as st

from bagit_hooks.packages import keys
from bagit_hooks.packages.holdings import Holdings
from icat_plugin.origin import Origin
from tests.bagit_hooks.helpers import append
from tests.support.bags import make_bag, write_bag

awkward_ids = st.text(alphabet="\x00\x01\x02aEf/\xff\udcff", min_size=1, max_size=4)


@given(awkward_ids, awkward_ids)
def test_each_package_is_one_range_whatever_its_id(one, other):
    low, high = keys.package_range(one)
    theirs = [keys.event_key(other, 1), keys.files_range(other, 255)[0] + b"\xff\x00"]
    assert [low <= key < high for key in theirs] == [one == other] * 2
    assert [keys.package_of(key) for key in theirs] == [other] * 2
    assert keys.package_at(keys.place_key(one, other)) == other


def test_the_entries_are_laid_out_as_documented(icat, home, store):
    tree = make_bag({"data/a": b"abc"}, algorithms=("md5",))
    icat("register", write_bag(store, "b", tree))
    with Origin.open(home) as origin:
        place, event, version, *files = origin.pad.scan_current()

    listed = hashlib.sha256(b"icat file list 1\n")
    for entry, (path, data) in zip(files, sorted(tree.items()), strict=True):
        value = len(data).to_bytes(8) + hashlib.sha256(data).digest() + hashlib.md5(data).digest()
        assert (entry.key, entry.value) == (b"\xffPb\0f\0\0\0\1" + path.encode(), value)
        listed.update(len(path).to_bytes(4) + path.encode() + value)
    assert version.key == b"\xffPb\0V\0\0\0\1"
    assert version.value.decode() == (
        f'{{"format":1,"files":5,"bytes":{sum(map(len, tree.values()))},'
        f'"algorithms":["sha256","md5"],"list_digest":"{listed.hexdigest()}"}}\n'
    )
    assert (event.key[:5], len(event.key)) == (b"\xffPb\0E", 13)
    assert event.value.startswith(b'{"format":1,"kind":"registered","who":')
    assert (place.key, place.value) == (b"\xffL%b\0b" % bytes(store / "b"), b"")


def test_other_entries_in_the_catalog_are_no_packages(icat, home, store):
    icat("register", write_bag(store, "b"))
    strays = (b"report.pdf", b"\xffP", b"\xffPa", b"\xffPa\0", b"\xffP\x01\x07\0E", b"\xffPz\0f")
    append(home, *((key, b"?", False) for key in strays))
    with Origin.open(home) as origin:
        assert [package.id for package in Holdings(origin)] == ["b"]
