"""A plain folder's life as a package, and what a search of a store passes over."""

import hashlib
import json
import shutil

import pytest

from tests.bagit_hooks.helpers import only, results
from tests.support.bags import make_bag, manifest, under, write_bag, write_tree, zip_bytes

FILES = {"cover.tif": b"Cover", "pages/1.tif": b"One", "pages/2.tif": b"Two"}


@pytest.fixture
def settle(configure, store):
    def write(**settings):
        lines = [f"{name} = {json.dumps(value)}" for name, value in settings.items()]
        configure("\n".join(["[[stores]]", f'path = "{store}"', *lines]))

    return write


@pytest.fixture
def box(store):
    return write_tree(store / "box", FILES)


def content(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_a_disagreeing_file_is_named_alone_and_later_changes_are_found(icat, box):
    write_tree(box, {"MD5SUMS": manifest(FILES, "md5"), "pages/1.tif": b"0ne"})
    before = content(box)
    package = only(icat("register", "--folder", box, code=1))
    assert package["result"] == "registered"
    assert package["errors"] == ["pages/1.tif does not match its checksum in MD5SUMS."]
    assert [mark["detail"] for mark in package["marks"]] == package["errors"]
    assert results(icat("audit")) == {"box": "ok"}
    assert content(box) == before

    write_tree(box, {"pages/2.tif": b"Tw0", "new": b"New"})
    (box / "cover.tif").unlink()
    found = only(icat("audit", code=1))
    assert (found["changed"], found["missing"], found["untracked"]) == (
        ["pages/2.tif"],
        ["cover.tif"],
        ["new"],
    )


def test_a_folder_is_accepted_rehashed_moved_and_reported(icat, box, settle, tmp_path):
    settle(ignore=["Thumbs.db"])
    write_tree(box, {"Thumbs.db": b"1"})
    assert "Thumbs.db" in only(icat("register", "--folder", box))["warnings"][0]
    assert results(icat("register", "--folder", box)) == {"box": "unchanged"}
    write_tree(box, {"Thumbs.db": b"2", "pages/Thumbs.db": b"3", "pages/3.tif": b"Three"})
    icat("accept", "box", "--tag-files-only", "--reason", "No tag files", code=1)
    assert only(icat("accept", "box", "--reason", "One more"))["untracked"] == ["pages/3.tif"]
    assert results(icat("rehash", "--algorithm", "sha512")) == {"box": "rehashed"}
    assert results(icat("move", "box", box.rename(tmp_path / "far"))) == {"box": "moved"}
    assert only(icat("audit"))["warnings"] == []
    icat("report", "--output", tmp_path / "report.html")
    assert "box" in (tmp_path / "report.html").read_text()


def test_evidence_needs_no_settings_to_check_a_folder(icat, box, settle, tmp_path):
    settle(ignore=["Thumbs.db"])
    icat("register", "--folder", box)
    token = icat("verify")["token"]
    icat("prove", "box", "--output", tmp_path / "evidence.zip")
    settle()
    check = ("check-proof", tmp_path / "evidence.zip", "--bag", box, "--expect", token)
    assert "and no others" in icat(*check, text=True)
    write_tree(box, {"Thumbs.db": b""})
    assert "ignores files named Thumbs.db" in icat(*check, text=True)
    write_tree(box, {"cover.tif": b"Other"})
    assert icat(*check, code=1)["bag"]["changed"] == ["cover.tif"]


def link_to_the_same_bytes(path):
    path.symlink_to(path.rename(path.parents[2] / "outside"))


DAMAGE = {
    "changed": lambda path: path.write_bytes(b"0ne"),
    "deleted": lambda path: path.unlink(),
    "renamed as clutter": lambda path: path.rename(path.with_name("Thumbs.db")),
    "a link": link_to_the_same_bytes,
    "its folder a link": lambda path: link_to_the_same_bytes(path.parent),
    "a folder": lambda path: (path.unlink(), path.mkdir()),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("pattern", ["*", "pages"])
def test_no_pattern_hides_damage_to_a_registered_file(icat, box, settle, pattern, damage):
    icat("register", "--folder", box)
    settle(ignore=[pattern, "Thumbs.db"])
    assert results(icat("audit")) == {"box": "ok"}
    DAMAGE[damage](box / "pages/1.tif")
    found = only(icat("audit", code=1))
    assert "pages/1.tif" in found["changed"] + found["missing"]


def test_a_new_pattern_is_named_until_it_is_accepted_and_drops_no_file(icat, box, settle):
    icat("register", "--folder", box)
    write_tree(box, {"preview.tif": b"Small"})
    settle(ignore=["*.tif"])
    assert "preview.tif" in only(icat("audit"))["warnings"][0]
    assert results(icat("accept", "box", "--reason", "Previews")) == {"box": "accepted"}
    assert only(icat("audit"))["warnings"] == []
    write_tree(box, {"cover.tif": b"Other"})
    assert only(icat("audit", code=1))["changed"] == ["cover.tif"]


def test_a_bag_is_never_taken_for_a_folder(icat, store, settle):
    settle(folders=True, ignore=["Thumbs.db"])
    bag = write_bag(store, "bag", make_bag() | {"data/Thumbs.db": b""})
    assert results(icat("register", "--folder", bag, code=1)) == {"bag": "refused"}
    (bag / "data/Thumbs.db").unlink()
    icat("register", store)
    write_tree(bag, {"data/Thumbs.db": b""})
    assert only(icat("audit", code=1))["untracked"] == ["data/Thumbs.db"]
    (bag / "bagit.txt").unlink()
    assert results(icat("accept", "bag", "--reason", "Oops", code=1)) == {"bag": "refused"}


def test_a_folder_that_gains_a_bagit_txt_must_be_a_valid_bag(icat, box):
    icat("register", "--folder", box)
    write_tree(box, {"bagit.txt": make_bag()["bagit.txt"]})
    assert only(icat("audit", code=1))["untracked"] == ["bagit.txt"]
    assert results(icat("accept", "box", "--reason", "Bagged", code=1)) == {"box": "refused"}
    write_bag(box.parent, "box", make_bag(under("data", FILES)))
    assert results(icat("accept", "box", "--reason", "Bagged")) == {"box": "accepted"}


def test_what_cannot_be_a_folders_package_is_refused(icat, box, store, settle, home):
    assert "takes folders" in icat("register", "--folder", box / "cover.tif", code=2)["error"]
    assert "own home" in icat("register", "--folder", home.path.parent, code=2)["error"]
    empty = write_tree(store / "empty", {"sub/": b""})
    assert "no file" in only(icat("register", "--folder", empty, code=1))["errors"][0]
    (box / "latest").symlink_to("cover.tif")
    assert "link" in only(icat("register", "--folder", box, code=1))["errors"][0]
    settle(ignore=["latest"])
    icat("register", "--folder", box)
    icat("audit")


def test_each_folder_of_a_store_is_a_package(icat, box, store, settle):
    settle(folders=True)
    write_bag(store, "bag")
    write_tree(store, {"box/inner.zip": zip_bytes(make_bag()), "loose.tif": b"x", "bare/": b""})
    output = icat("register", store)
    assert results(output) == {"bag": "registered", "box": "registered"}
    assert [one["place"] for one in output["skipped"]] == [f"{store}/bare", f"{store}/loose.tif"]
    write_tree(store / "later", {"a": b"a"})
    assert icat("audit")["unregistered"] == [str(store / "later")]
    assert results(icat("register", store / "later")) == {"later": "registered"}


def test_a_mirror_is_a_copy_and_a_namesake_is_not(icat, box, tmp_path):
    icat("register", "--folder", box)
    mirror = shutil.copytree(box, tmp_path / "mirror/other name")
    assert results(icat("register", "--folder", mirror)) == {"box": "copy"}
    namesake = write_tree(tmp_path / "annex/box", {"else": b"Else"})
    assert results(icat("register", "--folder", namesake)) == {"annex/box": "registered"}


def test_a_folder_is_repaired_and_its_clutter_left_alone(icat, box, store, settle):
    settle(folders=True, repair=True, ignore=["Thumbs.db"])
    mirror = shutil.copytree(box, store / "mirror")
    write_tree(mirror, {"Thumbs.db": b"Theirs"})
    icat("register", store)
    write_tree(box, {"cover.tif": b"Rot", "planted": b"", "Thumbs.db": b"Ours"})
    icat("audit", code=1)
    assert "repaired" in [one["result"] for one in icat("repair", "--yes")["packages"]]
    assert icat("audit")["totals"] == {"ok": 2}
    assert {path.name for path in box.iterdir()} == {"cover.tif", "pages", "Thumbs.db"}

    shutil.rmtree(mirror)
    icat("repair", "box", "--yes")
    output = icat("register", store)
    assert ([one["result"] for one in output["packages"]], output["skipped"]) == (
        ["unchanged"] * 2,
        [],
    )


def test_a_search_lists_what_it_passes_over(icat, box, store, tmp_path):
    write_bag(store / "2020", "bag")
    write_tree(box, {"inner.zip": zip_bytes({"a": b""})})
    icat("register", "--folder", box)
    passed = {
        "#recycle": ({"#recycle/a": b""}, "recycle bin"),
        "2020/film.mkv": ({"2020/film.mkv": b"x"}, "not an archive of a bag"),
        "b.7z.002": ({"b.7z.002": b"x"}, "split archive"),
        "far": ({}, "link"),
        "old/c.tar.lz4": ({"old/c.tar.lz4": b"\x04\x22\x4d\x18"}, "LZ4"),
        "scans": ({"scans/a/1.tif": b"", "scans/b/2.tif": b""}, "2 files and no bag"),
    }
    for tree, _ in passed.values():
        write_tree(store, tree)
    write_tree(store, {".DS_Store": b"", "2020/bag.md5": hashlib.md5().hexdigest().encode()})
    (store / "far").symlink_to(tmp_path)

    output = icat("register", store)
    assert results(output) == {"2020/bag": "registered"}
    reasons = {one["place"].removeprefix(f"{store}/"): one["reason"] for one in output["skipped"]}
    assert list(reasons) == list(passed)
    assert all(words in reasons[place] for place, (_, words) in passed.items())
    assert f"{store}/scans" in icat("register", store, text=True)
    assert "--folder" in icat("register", store / "scans", code=2)["hint"]
