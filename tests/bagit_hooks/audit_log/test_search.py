"""`find`, the filters of `list`, and names."""

import hashlib
import shutil
import sqlite3
from contextlib import closing
from itertools import product

import pytest

from bagit_hooks.audit_log import schedule
from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.words import fold
from tests.bagit_hooks.helpers import bag_of, only, write_bags
from tests.support.bags import AIP_UUID, make_aip, make_bag, payload, write_bag


def find(icat, *text):
    return [(one["id"], one["path"]) for one in icat("find", *text)["matches"]]


@pytest.mark.parametrize(
    ("typed", "stored"),
    [
        *(("muller", "Müller"), ("MULLER", "Mu\u0308ller"), ("lodz", "Łódź")),
        *(("o'neill", "O\u2019Neill"), ("o\xb4neill", "O`Neill"), ("strasse", "Straße")),
        *(("istanbul", "İstanbul"), ("soren", "Søren"), ("αθηνα", "Αθήνα")),
    ],
)
def test_spellings_that_are_alike(typed, stored):
    assert fold(typed) == fold(stored)


def test_names_rank_above_paths(icat, home, store):
    (store / "muller").mkdir()
    icat("register", write_bag(store / "muller", "0-place", bag_of("x")))
    write_bag(store, "1-files", bag_of("Müller/x", "z/MÜLLER.txt"))
    write_bag(store, "2 Müller papers", bag_of("y"))
    write_bag(store, "3", make_bag(payload("z"), info="External-Identifier: Müller\n"))
    icat("register", store)
    assert find(icat, "muller") == [
        *(("3", ""), ("2 Müller papers", "")),
        *(("1-files", "data/z/MÜLLER.txt"), ("1-files", "data/Müller/x"), ("0-place", "")),
    ]
    assert find(icat, "papers", "muller") == [("2 Müller papers", "")]
    assert len(find(icat, "muller", "--limit", 2)) == 2
    assert find(icat, "%") == find(icat, "\udcff") == []
    icat("find", " ", code=2)
    with AuditLog(home) as log:
        assert [row.name for row in log.copies("muller").rows] == [
            "2 Müller papers",
            "3",
            "0-place",
        ]


def test_an_aip_keeps_its_name_when_withdrawn(icat, store):
    icat("register", write_bag(store, f"Łódź maps-{AIP_UUID}", make_aip(), "tar"))
    icat("withdraw", AIP_UUID, "--reason", "returned")
    assert only(icat("list", "--state", "withdrawn"))["name"] == "Łódź maps"
    [match] = icat("find", "lodz")["matches"]
    assert (match["id"], match["withdrawn"]) == (AIP_UUID, True)


def test_digests_of_files_archives_and_earlier_versions(icat, home, store):
    files = {f"data/{number:04}": b"%d" % number for number in range(1100)}
    bag = write_bag(store, "many", make_bag(files, algorithms=("md5",)))
    archive = write_bag(store, "packed", bag_of("a"), "tar")
    icat("register", store)
    icat("rehash", "many", "--algorithm", "sha512")
    for name in ("sha256", "md5", "sha512"):
        digest = hashlib.new(name, b"1099").hexdigest()
        assert find(icat, digest.upper()) == find(icat, digest[:9]) == [("many", "data/1099")]
    assert find(icat, digest[:8] + "0" * 24) == []
    assert find(icat, hashlib.sha256(archive.read_bytes()).hexdigest()) == [("packed", "")]
    shutil.rmtree(bag)
    write_bag(store, "many", bag_of("other"))
    icat("accept", "many", "--reason", "replaced")
    shutil.rmtree(home.audit_log)
    [match] = icat("find", digest)["matches"]
    assert (match["path"], match["version"], match["is_current"]) == ("data/1099", 1, False)


def test_what_an_edited_index_claims_is_not_shown(icat, home, store):
    write_bags(store, ["a", "b"])
    icat("register", store)
    with closing(sqlite3.connect(home.audit_log / "ledger.sqlite")) as index, index:
        index.execute("UPDATE packages SET names = 'deadbeef', archives = 'deadbeef'")
        index.execute("UPDATE packages SET good = 0, content = 'same'")
        index.execute("UPDATE files SET paths = 'deadbeef', digests = x'deadbeef'")
    assert find(icat, "deadbeef") == []
    assert icat("list", "--short-of-copies")["packages"] == []
    assert [one["same_files_as"] for one in icat("list")["packages"]] == [[], []]


def test_the_filters_of_list(icat, store, tmp_path):
    def listed(*filters):
        return [one["id"] for one in icat("list", *filters)["packages"]]

    bad, _ = write_bags(store, ["a", "b"])
    (tmp_path / "annex").mkdir()
    write_bags(tmp_path / "annex", ["a", "c"])
    icat("register", store, tmp_path / "annex")
    (bad / "data/a.txt").write_text("rot")
    icat("audit", "--store", store, code=1)
    assert listed("--store", f"{tmp_path}/annex/") == listed("--state", "never") == ["a", "c"]
    assert listed("--state", "damaged") == ["a"]
    assert listed("--state", "damaged", "--store", tmp_path / "annex") == []
    assert [bool(one["last_checked"]) for one in icat("list")["packages"]] == [True, True, False]
    assert f"{bad}  (damaged)" in icat("list", text=True)
    icat("list", "--store", "nowhere", code=2)


def test_the_index_counts_by_the_rules_of_the_schedule():
    now, intervals = 1e9, {"a": 600.0, "b": 1e5}
    due, overdue = schedule.rules_in_sql(intervals, 1e4, now)
    times = [0, -5, *(now - age for age in (-1, 0, 599, 600, 661, 3600, 1e4, 11001, 1e5, 2e5))]
    row = "SELECT ? AS store, ? AS checked, ? AS attempted, ? AS recorded"
    with closing(sqlite3.connect(":memory:")) as database:
        for store, one, other in product("abc", times, times):
            values, interval = [store.encode(), one, other, other], intervals.get(store, 1e4)
            [found] = database.execute(f"SELECT {due}, {overdue} FROM ({row})", values)
            rules = (schedule.is_due, schedule.is_overdue)
            assert found == tuple(rule(interval, one, other, now) for rule in rules)
