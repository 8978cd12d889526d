import hashlib
import os
import shutil
import subprocess

import pytest

from bagit_hooks.operations.accept import accept
from bagit_hooks.operations.session import local_user
from bagit_hooks.operations.withdraw import withdraw
from bagit_hooks.stores.reading import local_reader
from icat_plugin.base.errors import UsageError
from tests.bagit_hooks.helpers import bag_of, only, package_of, results, write_bags
from tests.support import command
from tests.support.bags import make_bag, write_bag


def paths(listing):
    return [file["path"] for file in listing["files"] if file["path"].startswith("data/")]


def test_accept_shows_what_differs_and_history_says_who_when_and_why(icat, store):
    icat("register", write_bag(store, "a", bag_of("old")))
    write_bag(store, "a", bag_of("new"))
    icat("register", store, code=1)

    accepted = only(icat("accept", "a", "--reason", "Migrated"))

    assert (accepted["missing"], accepted["untracked"]) == (["data/old"], ["data/new"])
    assert icat("audit")["additions"] == {"accepted": 1}
    first, second = icat("history", "a", "data/old")["events"]
    assert (second["who"], second["reason"], second["snapshot"]) == (local_user(), "Migrated", 2)
    assert first["time"] <= second["time"] <= second["sealed"]
    assert (first["file"]["size"], second["file"]) == (13, None)
    assert paths(icat("list", "a")) == ["data/new"]
    assert paths(icat("list", "a", "--version", "1")) == ["data/old"]
    assert results(icat("accept", "a", "--reason", "Again")) == {"a": "unchanged"}


def test_many_are_accepted_under_one_seal_and_a_damaged_one_is_not(icat, store):
    write_bags(store, "abc")
    icat("register", store)
    write_bag(store, "a", bag_of("1"))
    (store / "b/data/b.txt").write_text("rot")
    write_bag(store, "c", bag_of("3"))
    icat("accept", "a", "nobody", "--reason", "r", code=2)

    output = icat("accept", "a", "b", "c", "--reason", "r", code=1)

    assert results(output) == {"a": "accepted", "b": "refused", "c": "accepted"}
    assert output["token"].startswith("2:")
    icat("accept", "b", "--reason", "lost for good", "--as-found")
    assert only(icat("audit", "b"))["marks"][0]["kind"] == "as-found"


def test_accept_at_a_new_place_takes_over_from_the_old(icat, store):
    icat("register", write_bag(store, "a", bag_of("old")))
    shutil.rmtree(store / "a")
    assert "--at" in only(icat("accept", "a", "--reason", "r", code=1))["errors"][0]

    icat("accept", "a", "--reason", "r", "--at", write_bag(store, "a", bag_of("new"), "zip"))

    assert only(icat("audit"))["place"] == str(store / "a.zip")


def test_accept_does_not_choose_between_copies_that_differ(icat, store, tmp_path):
    master, mirror = write_bag(store, "a"), write_bag(tmp_path / "mirror", "a")
    icat("register", master, mirror)
    write_bag(store, "a", bag_of("new"))
    assert "copies differ" in only(icat("accept", "a", "--reason", "r", code=1))["errors"][0]

    accepted = only(icat("accept", "a", "--reason", "r", "--at", master))

    assert str(mirror) in accepted["warnings"][0]
    assert icat("audit", code=1)["totals"] == {"ok": 1, "damaged": 1}
    icat("withdraw", "a", "--reason", "stale", "--at", mirror)
    assert icat("audit")["totals"] == {"ok": 1}


def test_accept_records_nothing_if_the_record_changed_during_its_read(icat, home, store):
    icat("register", write_bag(store, "a", bag_of("old")))
    write_bag(store, "a", bag_of("new"))

    def read(order, on_bytes):
        withdraw(home, ["a"], who="colleague", reason="gone")
        return local_reader(home)(order, on_bytes)

    assert accept(home, ["a"], who="t", reason="r", read=read).exit_code == 3
    assert [event.kind for event in package_of(home, "a").events] == ["registered", "withdrawn"]


def test_accept_lets_its_caller_refuse_what_it_finds(icat, home, store):
    icat("register", write_bag(store, "a", bag_of("old")))
    write_bag(store, "a", bag_of("new"))

    def refuse(proposal):
        raise UsageError(f"Unexpected: {proposal.verdict.paths('untracked')}")

    [done] = accept(home, ["a"], who="t", reason="r", confirm=refuse).packages
    assert (done.result, done.errors) == ("refused", ("Unexpected: ['data/new']",))
    assert package_of(home, "a").version.number == 1


def test_a_dry_run_records_nothing_and_its_code_accepts_only_what_it_showed(icat, home, store):
    icat("register", write_bag(store, "a", bag_of("old")), "--no-seal")
    write_bag(store, "a", bag_of("new"))
    before = icat("status")
    icat("accept", "a", code=2)

    shown = only(icat("accept", "a", "--dry-run", code=1))

    assert (shown["result"], shown["untracked"]) == ("review", ["data/new"])
    assert f"--reviewed {shown['code']}" in icat("accept", "a", "--dry-run", code=1, text=True)
    assert icat("status") == before
    agreed = ["accept", "a", "--reason", "r", "--reviewed", shown["code"]]
    write_bag(store, "a", make_bag({"data/new": b"slipped in"}))
    assert results(icat(*agreed, code=1)) == {"a": "refused"}
    assert package_of(home, "a").version.number == 1
    write_bag(store, "a", bag_of("new"))
    assert results(icat(*agreed)) == {"a": "accepted"}
    assert results(icat("accept", "a", "--dry-run")) == {"a": "unchanged"}


@pytest.mark.parametrize(("answer", "code", "version"), [(b"n\n", 1, 1), (b"y\n", 0, 2)])
def test_a_terminal_is_asked_and_only_what_it_saw_is_recorded(
    icat, home, store, answer, code, version
):
    icat("register", write_bag(store, "a", bag_of("old")))
    write_bag(store, "a", bag_of("new"))
    terminal, line = os.openpty()
    arguments = [*command.ICAT, "accept", "a", "--reason", "r", "--home", home.path]
    with subprocess.Popen(arguments, stdin=line, stdout=line, stderr=line) as process:
        os.close(line)
        shown = b""
        while b"Accept this?" not in shown:
            shown += os.read(terminal, 4096)
        write_bag(store, "a", bag_of("slipped in"))
        os.write(terminal, answer)
    os.close(terminal)

    assert b"data/new" in shown
    assert (process.returncode, package_of(home, "a").version.number) == (code, version)
    assert only(icat("audit", code=1))["untracked"] == ["data/slipped in"]


def test_a_withdrawn_package_stays_listed_and_only_accept_brings_it_back(icat, store):
    bag = write_bag(store, "a", bag_of("x"))
    icat("register", bag)
    icat("withdraw", "a", "--reason", " ", code=2)
    icat("withdraw", "a", "--reason", "Deaccessioned")

    assert icat("audit")["packages"] == []
    assert only(icat("list"))["withdrawn"]
    assert paths(icat("list", "a")) == ["data/x"]
    assert "withdrawn" in only(icat("register", bag))["warnings"][0]
    icat("accept", "a", "--reason", "Withdrawn by mistake")
    assert results(icat("audit")) == {"a": "ok"}


def test_a_store_moves_only_as_far_as_it_checks_out(icat, store, tmp_path):
    write_bags(store, ["a", "sub/b", "c"])
    icat("register", store, write_bag(tmp_path / "store2", "d"))
    new = store.rename(tmp_path / "new")
    (new / "c/data/c.txt").rename(tmp_path / "c.txt")

    output = icat("move", store, new, code=1)

    assert results(output) == {"a": "moved", "sub/b": "moved", "c": "refused"}
    (tmp_path / "c.txt").rename(new / "c/data/c.txt")
    assert results(icat("move", store, new)) == {"c": "moved"}
    stranger = write_bag(new, "e")
    audited = icat("audit")
    assert (audited["totals"], audited["unregistered"]) == ({"ok": 4}, [str(stranger)])
    icat("move", store, new, code=2)


def test_a_package_moves_by_id_or_onto_its_own_copy(icat, store):
    icat("register", write_bag(store, "a"))
    renamed = (store / "a").rename(store / "b")
    icat("move", "a", renamed)
    assert results(icat("register", store)) == {"a": "unchanged"}

    last = renamed.rename(store / "c")
    assert only(icat("register", last, "--id", "a"))["moved_from"] == str(renamed)
    assert results(icat("move", renamed, last)) == {"a": "unchanged"}

    far = last.rename(store.with_name("d"))
    assert "icat move" in only(icat("register", far, "--id", "a"))["warnings"][0]
    icat("move", last, far)
    assert only(icat("audit"))["place"] == str(far)


@pytest.mark.parametrize(
    ("given", "name"), [("SHA-512", "sha512"), ("sha3-256", "sha3_256"), ("BLAKE2b", "blake2b")]
)
def test_rehash_amends_every_file_and_the_whole_archive(icat, store, given, name):
    tree = make_bag(algorithms=("md5", "sha512"))
    archive = write_bag(store, "a", tree, "tar")
    icat("register", archive)

    token = icat("rehash", "--algorithm", given)["token"]

    listing = icat("list", "a")
    assert {file["path"]: file["digests"][name] for file in listing["files"]} == {
        path: hashlib.new(name, data).hexdigest() for path, data in tree.items()
    }
    assert listing["archive"][name] == hashlib.new(name, archive.read_bytes()).hexdigest()
    assert icat("rehash", "--algorithm", given)["token"] == token
    for options in ([], ["--deep"]):
        assert results(icat("audit", *options)) == {"a": "ok"}


def test_rehash_refuses_a_damaged_file_and_names_it(icat, store):
    write_bags(store, "ab")
    icat("register", store)
    (store / "a/data/a.txt").write_text("rot")

    output = icat("rehash", "--algorithm", "sha3-256", code=1)

    assert results(output) == {"a": "refused", "b": "rehashed"}
    assert output["packages"][0]["errors"] == ["data/a.txt is changed."]
    assert list(icat("list", "a")["files"][0]["digests"]) == ["sha256"]
    icat("rehash", "--algorithm", "md5", code=2)


def test_copies_and_new_versions_keep_up_with_a_rehash(icat, store, tmp_path):
    icat("register", write_bag(store, "a"), "--no-seal")
    icat("rehash", "--algorithm", "blake2b")
    assert results(icat("register", write_bag(tmp_path / "mirror", "a"))) == {"a": "copy"}
    assert icat("audit")["totals"] == {"ok": 2}

    for folder in (store, tmp_path / "mirror"):
        write_bag(folder, "a", bag_of("new"))
    icat("accept", "a", "--reason", "r")
    assert list(icat("list", "a")["files"][0]["digests"]) == ["sha256", "blake2b"]
    assert icat("audit")["totals"] == {"ok": 2}
