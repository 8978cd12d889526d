"""Changes to a store that are easy to miss or to misname."""

import shutil

import pytest

from bagit_hooks.reading.archives import zip_names
from bagit_hooks.stores.backends.local import LocalBackend
from tests.bagit_hooks.helpers import by_place, only, results
from tests.support.bags import (
    make_aip,
    make_bag,
    payload,
    tar_bytes,
    under,
    write_bag,
    write_tree,
    zip_bytes,
    zip_in_code_page,
)

BAG = under("a", make_bag())


def test_rot_in_a_members_own_header_is_damage(icat, store):
    archive = write_bag(store, "a", container="zip")
    icat("register", archive)
    data = bytearray(archive.read_bytes())
    data[18] ^= 4
    archive.write_bytes(data)
    assert results(icat("audit", code=1)) == {"a": "damaged"}


def test_the_loss_of_a_file_beside_the_bag_is_damage(icat, store):
    write_tree(store, {"a.zip": zip_bytes(BAG | {"receipt.txt": b"Received."})})
    icat("register", store)
    write_tree(store, {"a.zip": zip_bytes(BAG)})
    assert results(icat("audit", code=1)) == {"a": "damaged"}


@pytest.mark.parametrize("linked", ["east/a", "west/a", "west"])
def test_a_link_to_another_copy_is_no_copy(icat, store, linked):
    for side in ("east", "west"):
        write_bag(store / side, "a", make_aip())
    icat("register", store)
    lost, kept = ("east", "west") if "east" in linked else ("west", "east")
    shutil.rmtree(store / linked)
    (store / linked).symlink_to(store / linked.replace(lost, kept))

    found = by_place(icat("audit", code=1))
    assert found[store / lost / "a"]["cause_code"] == "link-to-other-copy"
    assert found[store / kept / "a"]["result"] == "ok"


def test_an_empty_bag_must_keep_its_payload_folder(icat, store):
    bag = write_bag(store, "a", make_bag({"data/": b""}))
    icat("register", bag)
    icat("audit")
    (bag / "data").rmdir()
    assert only(icat("audit", code=1))["cause_code"] == "payload-folder-missing"


def test_two_empty_files_are_no_rename(icat, store):
    bag = write_bag(store, "a", make_bag(payload("x") | {"data/empty.log": b""}))
    icat("register", bag)
    (bag / "data/empty.log").rename(bag / "data/.lock")
    assert only(icat("audit", code=1))["renamed"] == []


def test_a_tar_with_no_end_mark_is_damaged_once_it_is_cut_shorter(icat, store):
    whole = tar_bytes(BAG).rstrip(b"\0")
    write_tree(store, {"a.tar": whole})
    icat("register", store)
    assert only(icat("audit", "--deep"))["warnings"] == []
    write_tree(store, {"a.tar": whole[: whole.index(b"a/tagmanifest")]})
    assert only(icat("audit", code=1))["missing"] == ["tagmanifest-sha256.txt"]


def test_a_zip_that_was_taken_as_found_with_misread_names_stays_intact(icat, store, monkeypatch):
    write_tree(store, {"a.zip": zip_in_code_page(under("a", make_bag(payload("Øy"))), "cp850")})
    with monkeypatch.context() as patch:
        patch.setattr(zip_names, "_CODE_PAGES", ())
        patch.setattr(LocalBackend, "is_read_apart", lambda *_: False)
        icat("register", store, "--as-found", "--reason", "Odd names")
    assert "misread" in only(icat("audit", "--deep"))["warnings"][0]
    assert results(icat("accept", "a", "--reason", "Right names")) == {"a": "accepted"}
    assert only(icat("audit", "--deep"))["warnings"] == []


def test_a_search_goes_by_content_and_leaves_recycle_bins_alone(icat, store):
    bins = ("#recycle", "@Recycle", "$RECYCLE.BIN/S-1-5", ".Trash-1000/files", "#snapshot")
    for folder in bins:
        write_bag(store / folder, "deleted")
    first, second = (under("a", make_bag(payload(name))) for name in "xy")
    write_tree(store, {"example.org.box1": tar_bytes(first), "box.v2": zip_bytes(second)})
    assert set(results(icat("register", store))) == {"example.org.box1", "box.v2"}


def test_every_part_of_a_split_archive_is_audited(icat, store):
    whole = tar_bytes(BAG)
    parts = {f"a.tar.{n + 1:03}": whole[n * 2000 :][:2000] for n in range(6)}
    write_tree(store, parts)
    output = icat("register", store)
    assert (results(output), output["skipped"]) == ({"a": "registered"}, [])
    assert icat("audit")["unregistered"] == []
    for changed in ({"a.tar.006": parts["a.tar.006"][:-1]}, parts | {"a.tar.007": bytes(512)}):
        write_tree(store, changed)
        assert results(icat("audit", code=1)) == {"a": "damaged"}
