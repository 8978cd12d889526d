"""Copies by content, moves, and the policy."""

import json
import shutil
import sqlite3
import subprocess
import unicodedata
from contextlib import closing

import pytest

from bagit_hooks.packages.counting import CopyState, good_copies
from tests.bagit_hooks.helpers import bag_of, by_place, only, package_of, results, write_bags
from tests.support.bags import make_bag, payload, write_bag
from tests.support.command import ICAT
from tests.support.standing import assert_concern, get


@pytest.fixture
def mirror(tmp_path):
    (tmp_path / "mirror").mkdir()
    return tmp_path / "mirror"


def short(icat):
    return [one["id"] for one in icat("list", "--short-of-copies")["packages"]]


def unmount(folder):
    folder.rename(folder.with_name(".snapshot"))
    folder.mkdir()


def rewrite(bag, tree):
    shutil.rmtree(bag)
    write_bag(bag.parent, bag.name, tree)


@pytest.mark.parametrize("container", ["directory", "tar"])
def test_a_mirror_is_a_copy_whatever_its_name_or_depth(icat, home, store, mirror, container):
    write_bags(store, ["a", "b"])
    icat("register", store)
    (mirror / "x/y").mkdir(parents=True)
    write_bag(mirror / "x/y", "b", bag_of("a.txt"), container)
    assert results(icat("register", mirror)) == {"a": "copy"}
    assert len(package_of(home, "a").copies) == 2


def test_copies_are_known_within_one_run_and_in_another_unicode_form(icat, store):
    tree = make_bag(payload("é.txt"))
    write_bag(store, "one", tree)
    write_bag(store, "two", tree)
    apart = write_bag(store, "zed", tree) / "data"
    (apart / "é.txt").rename(apart / unicodedata.normalize("NFD", "é.txt"))
    done = [(one["id"], one["result"]) for one in icat("register", store)["packages"]]
    assert done == [("one", "registered"), ("one", "copy"), ("one", "copy")]


def test_other_tag_files_make_another_package(icat, store):
    write_bag(store, "one", make_bag(payload("a"), info="Contact-Name: one\n"))
    write_bag(store, "two", make_bag(payload("a"), info="Contact-Name: two\n"))
    assert results(icat("register", store)) == {"one": "registered", "two": "registered"}


def test_a_copy_is_known_after_a_rehash_and_without_the_index(icat, home, store, mirror):
    [bag] = write_bags(store, ["a"])
    icat("register", store)
    icat("rehash", "--algorithm", "sha512")
    rewrite(bag, bag_of("new.txt"))
    icat("accept", "a", "--reason", "revised")
    shutil.rmtree(home.audit_log)
    shutil.copytree(bag, mirror / "other")
    assert results(icat("register", mirror)) == {"a": "copy"}


def test_an_index_that_lies_makes_no_copy(icat, home, store, mirror):
    write_bags(store, ["a", "b"])
    icat("register", store)
    with closing(sqlite3.connect(home.audit_log / "ledger.sqlite")) as index, index:
        index.execute("DELETE FROM versions WHERE id = x'61'")
        index.execute("UPDATE versions SET id = x'61'")
    shutil.copytree(store / "b", mirror / "other")
    assert only(icat("register", mirror))["id"] != "a"


def test_a_rename_is_a_move(icat, home, store):
    [bag] = write_bags(store, ["a"])
    icat("register", store)
    (store / "2026").mkdir()
    bag.rename(store / "2026/renamed")
    assert only(icat("register", store))["moved_from"] == str(bag)
    package = package_of(home, "a")
    assert [event.kind for event in package.events] == ["registered", "moved"]
    assert (package.name, [c.place for c in package.copies]) == ("a", [f"{store}/2026/renamed"])
    assert icat("audit")["unregistered"] == []


@pytest.mark.parametrize("why", ["other store", "unmounted", "repacked"])
def test_no_move_where_a_copy_may_be_lost(icat, home, store, mirror, why):
    (store / "disk").mkdir()
    old = write_bag(store / "disk", "a", bag_of("a"), "tar")
    icat("register", store)
    if why == "repacked":
        old.unlink()
        new = write_bag(store, "new", bag_of("a"), "zip")
    else:
        new = old.rename((mirror if why == "other store" else store) / "new.tar")
    if why == "unmounted":
        unmount(store / "disk")
    done = only(icat("register", new))
    assert (done["result"], done["moved_from"]) == ("copy", "")
    assert len(package_of(home, "disk/a").copies) == 2


def test_one_package_under_two_ids_is_pointed_out_and_can_be_joined(icat, home, store, mirror):
    for name in ("one", "two"):
        done = only(icat("register", write_bag(store, name, bag_of("a")), "--id", name))
    assert "same files as one" in done["warnings"][0]
    assert [one["same_files_as"] for one in icat("list")["packages"]] == [["two"], ["one"]]
    assert_concern(home, "package_registered_twice", "notice", "one, two")
    third = write_bag(mirror, "third", bag_of("a"))
    assert "--id" in only(icat("register", third, code=1))["errors"][0]
    icat("withdraw", "two", "--reason", "the same as one")
    assert results(icat("register", store / "two", "--id", "one")) == {"one": "copy"}
    assert results(icat("register", third)) == {"one": "copy"}


@pytest.mark.parametrize("container", ["directory", "tar"])
@pytest.mark.parametrize("link", ["hard", "symbolic"])
def test_links_make_no_second_copy(icat, configure, store, mirror, container, link):
    configure("[copies]\nminimum = 2\n")
    bag = write_bag(store, "a", bag_of("a"), container)
    icat("register", store)
    linked = mirror / bag.name
    if link == "hard":
        subprocess.run(["cp", "-al", bag, linked], check=True)
    else:
        linked.symlink_to(bag)
    assert "count as one" in only(icat("register", mirror))["warnings"][0]
    assert short(icat) == ["a"]
    icat("audit")
    assert only(icat("list"))["good_copies"] == 1
    subprocess.run(["rm", "-r", linked], check=True)
    subprocess.run(["cp", "-r", bag, linked], check=True)
    icat("audit")
    assert short(icat) == []


def with_bind_mount(source, target, *command):
    """Run a command in a mount namespace of its own, so that the mount ends with it."""
    script = 'mount --bind "$1" "$2" && shift 2 && exec "$@"'
    unshare = ["unshare", "--mount", "--map-root-user", "sh", "-c", script, "sh"]
    return subprocess.run([*unshare, source, target, *command], capture_output=True, text=True)


@pytest.mark.parametrize("mounted", [".", "a", "a/data"], ids=["store", "bag", "payload"])
def test_a_bind_mount_makes_no_second_copy(icat, home, configure, store, mirror, mounted):
    if not shutil.which("unshare"):
        pytest.skip("unshare is not installed")
    if (trial := with_bind_mount(store, mirror, "true")).returncode:
        pytest.skip(f"mounting is refused here: {trial.stderr.strip()}")

    def while_mounted(*arguments):
        command = (*ICAT, *arguments, "--home", home.path, "--json")
        done = with_bind_mount(store / mounted, mirror / mounted, *command)
        assert done.returncode == 0, done
        return json.loads(done.stdout)

    configure("[copies]\nminimum = 2\n")
    write_bags(store, ["a"])
    write_bags(mirror, ["a"])
    icat("register", store)
    assert "count as one" in only(while_mounted("register", mirror))["warnings"][0]
    assert short(icat) == ["a"]
    while_mounted("audit")
    assert short(icat) == ["a"]
    icat("audit")  # With no mount over it, the mirror's own bag is a real copy.
    assert short(icat) == []


def test_an_audit_notices_that_copies_were_deduplicated(icat, configure, store, mirror):
    configure("[copies]\nminimum = 2\n")
    [one], [two] = write_bags(store, ["a"]), write_bags(mirror, ["a"])
    icat("register", store, mirror)
    assert short(icat) == []
    (two / "data/a.txt").unlink()
    (two / "data/a.txt").hardlink_to(one / "data/a.txt")
    icat("audit")
    assert short(icat) == ["a"]


def test_damage_to_shared_bytes_is_not_mended_from_them():
    linked = [CopyState("a", "ok", 1, 1, ""), CopyState("b", "damaged", 2, 0, "a")]
    assert good_copies(linked, 1) == []
    assert good_copies([linked[0]._replace(checked=3), linked[1]], 1) == [["a"]]


def test_the_policy_follows_audits_and_shows_in_reports(
    icat, home, configure, store, mirror, tmp_path
):
    configure("[copies]\nminimum = 2\n")
    write_bags(store, ["a", "b", "c"])
    bad, _ = write_bags(mirror, ["a", "b"])
    icat("register", store, mirror)
    assert short(icat) == ["c"]
    assert_concern(home, "short_of_copies", "warning", "1 package is short")
    (bad / "data/a.txt").write_text("rot")
    found = by_place(icat("audit", "--store", mirror, code=1))[bad]
    assert (found["holds_version"], found["intact_copies"]) == (None, [str(store / "a")])
    assert short(icat) == ["a", "c"]
    assert icat("status")["short_of_copies"] == 2
    assert "icat_short_of_copies 2.0" in get(home, "/metrics").text
    assert get(home, "/packages?result=short").text.count("/package?id=") == 2
    for name in ("r.html", "r.csv"):
        assert icat("report", "--output", tmp_path / name, "--store", store)["short_of_copies"] == 2
        assert "2 good copies, and 2 are short" in (tmp_path / name).read_text()


def test_an_earlier_version_is_named_and_never_good(icat, store, mirror, tmp_path):
    [new], [old] = write_bags(store, ["a"]), write_bags(mirror, ["a"])
    icat("register", store, mirror)
    rewrite(new, bag_of("a.txt", "more.txt"))
    icat("accept", "a", "--at", new, "--reason", "added")
    assert only(icat("list"))["good_copies"] == 1
    found = by_place(icat("audit", code=1))
    assert [found[old][name] for name in ("result", "holds_version", "cause_code")] == [
        *("damaged", 1, "earlier-version")
    ]
    assert (found[new]["holds_version"], found[old]["intact_copies"]) == (2, [str(new)])
    further = only(icat("register", shutil.copytree(old, tmp_path / "attic/old")))
    assert further["result"] == "copy"
    assert "holds version 1" in further["warnings"][0]
    assert only(icat("list"))["good_copies"] == 1


def test_copies_that_agree_on_an_accepted_version_stay_good(icat, store, mirror):
    bags = write_bags(store, ["a"]) + write_bags(mirror, ["a"])
    icat("register", store, mirror)
    for bag in bags:
        rewrite(bag, bag_of("a.txt", "more.txt"))
    assert not only(icat("accept", "a", "--reason", "added"))["warnings"]
    assert only(icat("list"))["good_copies"] == 2


def test_a_copy_of_a_doubtful_record_is_not_offered(icat, store, mirror):
    for folder in (store, mirror):
        bag = write_bag(folder, "a", bag_of("a") | {"data/stray": b"?"})
    icat("register", store, mirror, "--as-found", "--reason", "legacy")
    (bag / "data/a").write_text("rot")
    assert by_place(icat("audit", code=1))[bag]["intact_copies"] == []


def test_a_store_of_one_package_that_is_unmounted_is_not_missing(icat, store):
    write_bags(store, ["a"])
    icat("register", store)
    unmount(store)
    assert only(icat("audit", code=3))["cause_code"] == "store-empty"
    (store / "lost+found").mkdir()
    assert only(icat("audit", code=1))["result"] == "missing"


def test_accept_and_withdraw_warn_of_the_last_good_bytes(icat, store, mirror):
    [bad], [good] = write_bags(store, ["a"]), write_bags(mirror, ["a"])
    icat("register", store, mirror)
    rewrite(bad, make_bag({"data/a.txt": b"rot, and bagged anew"}))
    icat("audit", code=1)
    [warning] = only(icat("accept", "a", "--at", bad, "--dry-run", code=1))["warnings"]
    assert f"last good bytes are at {good}" in warning
    [warning] = only(icat("withdraw", "a", "--at", good, "--reason", "space"))["warnings"]
    assert "last good bytes" in warning
    assert "no other copy" in only(icat("accept", "a", "--reason", "lost"))["warnings"][-1]


@pytest.mark.parametrize("left", [{}, {"data/a.txt": b""}])
def test_an_emptied_bag_is_not_accepted(icat, home, store, left):
    [bag] = write_bags(store, ["a"])
    icat("register", store)
    rewrite(bag, make_bag(left))
    done = only(icat("accept", "a", "--reason", "tidy", "--as-found", code=1))
    assert "emptied" in done["errors"][0]
    assert package_of(home, "a").version.number == 1


def test_edited_tag_files_are_accepted_for_a_whole_store(icat, store, mirror):
    bags = write_bags(store, ["a", "b", "c", "d"])
    [elsewhere] = write_bags(mirror, ["e"])
    icat("register", store, mirror)
    for bag in (*bags[:2], elsewhere):
        rewrite(bag, make_bag(payload(f"{bag.name}.txt"), info="External-Identifier: ark:/9\n"))
    rewrite(bags[2], make_bag({"data/c.txt": b"other"}, info="External-Identifier: ark:/9\n"))
    command = ("accept", "--store", store, "--tag-files-only", "--reason", "identifiers")
    assert results(icat(*command, code=1)) == {"a": "accepted", "b": "accepted", "c": "refused"}
    assert [one["id"] for one in icat("find", "ark:/9")["matches"]] == ["a", "b"]
    rewrite(bags[0], bag_of("a.txt"))
    assert results(icat(*command, code=1)) == {"a": "refused", "c": "refused"}
    icat("accept", "--tag-files-only", "--reason", "all", code=2)
