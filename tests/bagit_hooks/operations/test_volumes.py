"""Tapes that take turns at one mount point."""

import shutil
import time
from contextlib import contextmanager

import pytest

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.reading.storage import OpenFile
from bagit_hooks.stores.backends.local import LocalBackend
from icat_plugin.base.times import DAY
from tasks.alerts.look import site_standing
from tests.bagit_hooks.helpers import bag_of, only, package_of, results, write_bags
from tests.support.bags import make_bag, write_bag, write_tree
from tests.support.standing import doctor


@pytest.fixture
def drive(tmp_path, configure):
    configure(f'[[stores]]\nname = "tape"\npath = "{tmp_path}/drive"\noffline = true\n')
    (tmp_path / "drive").mkdir()
    return tmp_path / "drive"


@pytest.fixture
def mounted(drive):
    @contextmanager
    def mount(label):
        shelved = drive.with_name(label)
        shelved.mkdir(exist_ok=True)
        shelved.replace(drive)
        yield
        drive.rename(shelved)
        drive.mkdir()

    return mount


@pytest.fixture
def write_tape(icat, drive, mounted):
    def write(label, **bags):
        with mounted(label):
            for name, file in bags.items():
                write_bag(drive, name, bag_of(file))
            return results(icat("register", drive, "--volume", label))

    return write


@pytest.fixture
def audit(icat):
    return lambda label, code=0: icat("audit", "--store", "tape", "--volume", label, code=code)


def good(icat):
    return {one["id"]: one["good_copies"] for one in icat("list")["packages"]}


def test_two_tapes_take_turns(icat, store, drive, mounted, write_tape, audit):
    write_bags(store, "abcd")
    icat("register", store)
    assert write_tape("T1", a="a.txt", b="b.txt") == {"a": "copy", "b": "copy"}
    assert write_tape("T2", c="c.txt", d="d.txt") == {"c": "copy", "d": "copy"}
    assert {one["store"] for one in icat("audit")["packages"]} == {str(store)}
    assert len(icat("audit", "a")["packages"]) == 1
    assert results(audit("T1", 3)) == {"a": "unchecked", "b": "unchecked"}
    with mounted("T2"):
        assert results(audit("T2")) == {"c": "ok", "d": "ok"}
        assert {one["cause_code"] for one in audit("T1", 3)["packages"]} == {"volume-absent"}
        assert icat("audit")["unregistered"] == []
        icat("register", drive, "--volume", "T1", code=3)
        icat("register", drive, code=3)
        icat("audit", "--store", "tape", code=2)
        audit("T9", 2)
    assert set(good(icat).values()) == {2}
    assert "unchecked" not in icat("status")["results"]
    with mounted("T1"):
        shutil.rmtree(drive / "b")
        assert results(audit("T1", 1)) == {"a": "ok", "b": "missing"}
    assert good(icat) == {"a": 2, "b": 1, "c": 2, "d": 2}


def test_a_tape_that_shares_a_bag_with_another_is_not_passed_for_it(mounted, write_tape, audit):
    write_tape("T1", a="a", b="b")
    assert write_tape("T2", a="a", c="c") == {"a": "copy", "c": "registered"}
    with mounted("T2"):
        assert {one["cause_code"] for one in audit("T1", 3)["packages"]} == {"other-volume"}
        audit("T2")


def test_tapes_that_use_the_same_names_are_told_apart(drive, mounted, write_tape, audit):
    write_tape("T1", bag1="a", bag2="b")
    assert list(write_tape("T2", bag1="c", bag2="d")) == ["T2/bag1", "T2/bag2"]
    with mounted("T2"):
        assert {one["cause_code"] for one in audit("T1", 3)["packages"]} == {"other-volume"}
        (drive / "bag1/data/c").write_text("rot")
        assert results(audit("T2", 1)) == {"T2/bag1": "damaged", "T2/bag2": "ok"}


def test_twin_tapes_are_two_copies(icat, drive, mounted, write_tape, audit):
    write_tape("T1", a="a", b="b")
    write_tape("T2", a="a", b="b")
    assert good(icat) == {"a": 2, "b": 2}
    assert icat("audit", "a", code=3)["packages"] == []
    with mounted("T2"):
        shutil.rmtree(drive / "b")
        assert results(audit("T2", 1)) == {"a": "ok", "b": "missing"}
    icat("withdraw", "b", "--at", drive / "b", "--reason", "lost", code=2)
    icat("withdraw", "b", "--at", f"volume:T2:{drive}/b", "--reason", "lost")


def test_an_earlier_version_is_normal_on_tape(icat, store, mounted, write_tape, audit):
    [bag] = write_bags(store, ["a"])
    icat("register", store)
    write_tape("T1", a="a.txt")
    shutil.rmtree(bag)
    write_bag(store, "a", bag_of("a.txt", "more.txt"))
    assert results(icat("accept", "a", "--reason", "added")) == {"a": "accepted"}
    with mounted("T1"):
        found = only(audit("T1"))
    assert (found["holds_version"], found["intact_copies"]) == (1, [str(bag)])
    assert good(icat) == {"a": 1}


def test_a_copy_can_be_given_its_label_later(icat, home, drive):
    write_bags(drive, ["a"])
    icat("register", drive)
    assert results(icat("audit", "--store", "tape")) == {"a": "ok"}
    icat("register", drive, "--volume", "T1")
    assert [copy.place for copy in package_of(home, "a").copies] == [f"volume:T1:{drive}/a"]


def test_a_label_needs_an_offline_store_and_a_plain_name(icat, store, drive):
    write_bags(store, ["a"]), write_bags(drive, ["a"])
    assert "offline" in icat("register", store, "--volume", "T1", code=2)["error"]
    for label in ("", "a:b", "../x", "a\n"):
        assert "label" in icat("register", drive, "--volume", label, code=2)["error"]


def test_a_shelved_tape_is_no_concern_until_it_is_due(home, drive, write_tape):
    def about_copies(days):
        found = site_standing(home, time.time() + days * DAY).concerns
        return [one for one in found if one.code.startswith(("package", "store", "vol", "short"))]

    write_tape("T1", a="a")
    drive.rmdir()
    assert about_copies(1) == []
    assert "tape" not in doctor(home).text
    [due] = about_copies(91)
    assert (due.code, due.detail) == ("volumes_due", "Fetch T1.")


def test_an_offline_store_is_read_one_file_at_a_time(icat, drive, tmp_path, monkeypatch):
    log, chunks = tmp_path / "reads", OpenFile.chunks

    def logged(file, *arguments):
        with log.open("a", buffering=1) as out:
            out.write("(\n")
            time.sleep(0.01)
            yield from chunks(file, *arguments)
            out.write(")\n")

    for name in "ab":
        write_bag(drive, name, make_bag({f"data/{name}{n}": bytes(2 << 20) for n in range(3)}))
    icat("register", drive)
    monkeypatch.setattr(OpenFile, "chunks", logged)
    monkeypatch.setattr(LocalBackend, "is_read_apart", lambda *_: False)
    icat("audit", "--store", "tape")
    reads = "".join(log.read_text().split())
    assert len(reads) >= 12
    assert not reads.replace("()", "")


def test_volumes_fall_due_and_then_overdue(home, write_tape):
    write_tape("T1", a="a")
    for days, is_due, overdue in ((89, False, 0), (91, True, 0), (100, True, 1)):
        with AuditLog(home, clock=lambda days=days: time.time() + days * DAY) as log:
            assert [(one.label, one.is_due) for one in log.policy.volumes()] == [("T1", is_due)]
            assert (log.coverage().due, log.coverage().overdue) == (0, overdue)


def test_plain_folders_lie_on_volumes_too(icat, drive, mounted, audit):
    with mounted("T1"):
        write_tree(drive / "scans", {"a.tif": b"a"})
        icat("register", drive / "scans", "--folder", "--volume", "T1")
        assert results(audit("T1")) == {"scans": "ok"}
