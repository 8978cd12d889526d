"""Partitions as users meet them: `init --partitions`, the Python API, and a site's daily work."""

import shutil

import pytest

from bagit_hooks.evidence.enclosed import check
from icat_plugin import Catalog, UsageError
from icat_plugin.catalog import Entry
from icat_plugin.origin import Origin
from tests.bagit_hooks.evidence.forging import prove
from tests.support.offices import Office


def partitions_in(home):
    with Origin.open(home) as origin:
        return origin.pad.partitions


@pytest.mark.parametrize("partitions", [1, 8])
def test_get_many_answers_in_the_order_asked(tmp_path, partitions):
    keys = [f"key {number}" for number in range(700)]
    with Catalog.create(tmp_path, partitions=partitions) as catalog:
        catalog.put_many((key, key.encode()) for key in keys[::2])
        catalog.put("empty", b"")
        catalog.seal()
        catalog.amend(keys[0], b"+")
        catalog.seal()
        asked = [*keys[::-1], keys[0], b"key 2", "empty", ""]
        assert catalog.get_many(iter(asked)) == list(map(catalog.get, asked))
        assert catalog.get_many([keys[0], keys[1]], 1) == [Entry(keys[0], b"key 0"), None]
        assert catalog.get_many([]) == []
        assert [entry.key for entry in catalog.scan("key")] == sorted(keys[::2])
        for wrong in ("one key", [3]):
            with pytest.raises(UsageError):
                catalog.get_many(wrong)


@pytest.mark.parametrize("wrong", [0, -1, 65, 2.0, "2", True, None])
def test_an_impossible_number_starts_nothing(tmp_path, wrong):
    with pytest.raises(UsageError, match="from 1 to 64 partitions"):
        Catalog.create(tmp_path / "home", partitions=wrong)
    assert not (tmp_path / "home").exists()


def test_init_decides_until_the_catalog_starts(tmp_path):
    office = Office(tmp_path)
    assert "from 1 to 64" in office.ask("init", "--partitions", 0, code=2)["error"]
    office.run("init", "--partitions", 2)
    assert "4 trees" in office.run("init", "--partitions", 4).out
    office.run("init", "--name", "Renamed")
    office.add("maps")
    assert partitions_in(office.home) == 4
    office.run("init", "--partitions", 4)
    assert "partitions is 4" in office.ask("init", "--partitions", 1, code=2)["error"]


def test_a_site_with_partitions_lists_audits_proves_and_recovers(tmp_path, monkeypatch):
    office = Office(tmp_path)
    network = office.join_peers(monkeypatch)
    office.run("init", "--partitions", 4)
    names = ["maps", "a", "letters", "ab", "zoo"]
    # Many files make a walk over the packages start its scan anew.
    bags = [office.add(name, name, *map(str, range(60 if "s" in name else 1))) for name in names]
    network.work()
    token = office.token
    shutil.rmtree(office.home.catalog)
    network.recover()
    assert (office.token, partitions_in(office.home)) == (token, 4)
    assert [package["id"] for package in office.ask("list")["packages"]] == sorted(names)
    evidence = prove(office, "maps")
    office.run("check-proof", evidence, "--bag", bags[0], "--expect", token)
    assert check.main([str(evidence), "--bag", str(bags[0]), "--expect", token]) == 0
    office.run("audit")
    (bags[2] / "data/7").write_text("rot")
    assert "data/7" in office.run("audit", code=1).out
    assert network.verify(deep=True).result == "ok"
