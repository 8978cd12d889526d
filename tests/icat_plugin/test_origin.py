"""The checks that the upper packages ask of the catalog."""

import pytest

from icat_plugin import Catalog, TamperedError
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin


def flip_last_byte(file):
    data = file.read_bytes()
    file.write_bytes(data[:-1] + bytes([data[-1] ^ 1]))


def test_the_quick_check_notices_rot_in_the_newest_snapshot(tmp_path):
    with Catalog.create(tmp_path) as catalog:
        catalog.put("a", b"1")
        catalog.seal()
    with Origin.open(Home(tmp_path)) as origin:
        origin.check_recent()
        flip_last_byte(tmp_path / "catalog/tree-0001")
        with pytest.raises(TamperedError, match="checksum"):
            origin.check_recent()


def test_a_deep_verify_rereads_pending_entries_that_a_quick_one_leaves_alone(tmp_path):
    with Catalog.create(tmp_path) as catalog:
        for number in range(200):
            catalog.put(f"key {number}", bytes(1000))
    with Catalog.open(tmp_path) as catalog:
        catalog.verify(deep=True)
        [journal] = (tmp_path / "catalog").glob("pending-*")
        flip_last_byte(journal)
        with pytest.raises(TamperedError):
            catalog.verify(deep=True)
