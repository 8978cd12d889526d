import os
from pathlib import Path

import pytest

from bagit_hooks.reading import UnreadableError, bag_name, expected_bytes, find_bags, read_bag
from icat_plugin.base.errors import NotFoundError
from tests.support.bags import (
    AIP_UUID,
    make_bag,
    tar_bytes,
    under,
    write_bag,
    write_tree,
    zip_bytes,
)

BAG = make_bag()


def found(folder, **options):
    return [str(path.relative_to(folder)) for path in find_bags(folder, **options)]


def test_bags_are_found_in_order_and_not_entered(tmp_path):
    outer = make_bag(under("data/inner", BAG) | {"data/deposit.zip": zip_bytes(BAG)})
    write_tree(
        tmp_path, under("b/c/outer", outer) | under("a", BAG) | {"b/no-type": tar_bytes(BAG)}
    )
    write_bag(tmp_path, "b/packed", BAG, "tar.gz")
    assert found(tmp_path) == ["a", "b/c/outer", "b/no-type", "b/packed.tar.gz"]
    assert found(tmp_path / "a") == found(tmp_path / "b/packed.tar.gz") == ["."]


def test_ordinary_files_are_ignored(tmp_path):
    ordinary = {"README": b"Hello.", "report.docx": zip_bytes({"word/": b""}), "._bag.zip": b""}
    write_tree(tmp_path, ordinary | {f"pointer.{AIP_UUID}.xml": b"<mets/>", "data/notes.txt": b""})
    os.mkfifo(tmp_path / "pipe")
    assert found(tmp_path) == []


@pytest.mark.parametrize(
    ("name", "remains"),
    [
        ("bag", {"bag/bagit.txt": b""}),
        ("bag", {"bag/manifest-md5.txt": b"", "bag/data/": b""}),
        ("bag", {"bag/manifest-md5.txt": b"", "bag/bag-info.txt": b""}),
        (f"aip-{AIP_UUID}", {f"aip-{AIP_UUID}/data/objects/a": b""}),
        (f"aip-{AIP_UUID}", {f"aip-{AIP_UUID}": b"\x85\x01\x0c\x03"}),
        ("bag.7z", {"bag.7z": b""}),
        ("bag.TGZ", {"bag.TGZ": b"garbage"}),
        ("bag.tar.gpg", {"bag.tar.gpg": b"\x85\x01\x0c\x03"}),
    ],
)
def test_what_looks_like_a_broken_bag_is_found_and_refused(tmp_path, name, remains):
    assert found(write_tree(tmp_path, remains)) == [name]
    assert read_bag(tmp_path / name).faults


@pytest.mark.parametrize("strays", [["manifest-md5.txt"], ["manifest-md5.txt", "bag-info.txt"]])
def test_stray_tag_files_do_not_hide_the_bags_beside_them(tmp_path, strays):
    write_tree(tmp_path, under("bag", BAG) | dict.fromkeys(strays, b""))
    assert found(tmp_path) == ["bag"]


def test_a_link_is_followed_only_if_it_leads_straight_to_a_bag(tmp_path):
    store = write_tree(tmp_path / "store", {})
    (store / "loop").symlink_to(tmp_path)
    (store / "bag").symlink_to(write_bag(tmp_path, "far", BAG))
    (store / "bag.zip").symlink_to(write_bag(tmp_path, "far", BAG, "zip"))
    assert found(store) == ["bag", "bag.zip"]


def test_a_folder_that_cannot_be_listed_is_never_passed_over(tmp_path, monkeypatch):
    write_tree(tmp_path, {"locked/": b""} | under("open", BAG))
    scandir, reports = os.scandir, []

    def refusing(folder):
        if folder == tmp_path / "locked":
            raise PermissionError(13, "Permission denied")
        return scandir(folder)

    monkeypatch.setattr(os, "scandir", refusing)
    assert found(tmp_path, on_unreadable=lambda *report: reports.append(report)) == ["open"]
    assert reports == [(tmp_path / "locked", "Permission denied")]
    with pytest.raises(UnreadableError, match="locked"):
        found(tmp_path)
    with pytest.raises(NotFoundError):
        found(tmp_path / "absent")


def test_a_name_loses_only_an_archives_extension(tmp_path):
    names = ["v1.2.tar.gz", "v1.2.ZIP", "v1.2.tbz2", "v1.2"]
    assert {bag_name(tmp_path / name) for name in names} == {"v1.2"}
    assert bag_name(write_tree(tmp_path / "folder.zip", {})) == "folder.zip"


def test_the_expected_size_does_not_need_a_payload_oxum(tmp_path):
    tree = make_bag(tags={"bag-info.txt": None})
    assert expected_bytes(write_bag(tmp_path, "bag", tree)) == sum(map(len, tree.values()))
    assert expected_bytes(tmp_path / "absent") == 0


def test_the_sample_bags_are_valid():
    readings = list(map(read_bag, find_bags(Path(__file__).parents[3] / "fixtures")))
    assert [reading.container for reading in readings] == ["directory", "zip", "7z", "tar.gz"]
    assert [reading.faults + reading.warnings for reading in readings] == [[]] * 4
