"""Bags as other tools write and pack them."""

import gzip
import os
import subprocess

import pytest

from bagit_hooks.reading import bag_name, digest_archive, find_bags, read_bag, read_seekable
from bagit_hooks.reading.archives.sources import SeekableFile
from tests.bagit_hooks.reading.checks import assert_holds, assert_valid, paths, said
from tests.support.bags import (
    archive_bytes,
    make_bag,
    manifest,
    payload,
    random_bytes,
    tar_bytes,
    under,
    write_bag,
    zip_in_code_page,
)

BAG = make_bag()
LARGE = make_bag({f"data/reel{n}.wav": random_bytes(70_000, bytes([n])) for n in range(6)})
TAR = tar_bytes(under("bag", BAG))
LAST_BYTE = len(TAR.rstrip(b"\0"))
LAST_BLOCK = LAST_BYTE + -LAST_BYTE % 512


def run(folder, *command, given=None):
    return subprocess.run(command, cwd=folder, input=given, capture_output=True, check=True).stdout


def read(tmp_path, data, name="bag.tar", **options):
    (tmp_path / name).write_bytes(data)
    return read_bag(tmp_path / name, **options)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("length", [LAST_BYTE, LAST_BLOCK, LAST_BLOCK + 100])
def test_a_tar_with_no_end_mark_is_whole_if_its_manifests_say_so(tmp_path, length, pack):
    reading = read(tmp_path, pack(TAR[:length]))
    assert_valid(reading, BAG)
    assert "no end mark" in said(reading.warnings)


def test_a_tar_that_is_cut_between_two_files_is_refused(tmp_path):
    whole = tar_bytes(under("bag", dict(reversed(BAG.items()))))
    reading = read(tmp_path, whole[: whole.index(b"bag/data/letter.txt")])
    assert "may be cut short" in said(reading.faults)
    assert "data/letter.txt" in paths(reading.faults)


@pytest.mark.parametrize("tar_format", ["gnu", "oldgnu", "posix"])
def test_an_incremental_tar_has_its_own_names(tmp_path, tar_format):
    tree = make_bag(payload("a.txt", "long/" * 30 + "b.txt"))
    os.utime(write_bag(tmp_path, "bag", tree) / "data/a.txt", (10**9, 10**9))
    packed = run(tmp_path, "tar", "-g", "state", f"--format={tar_format}", "-cf-", "bag")
    assert_valid(read(tmp_path, packed), tree)


@pytest.mark.parametrize("command", [("zstd",), ("zstd", "--long=28"), ("pzstd", "-p2")])
def test_a_zstandard_tar_is_read_and_its_damage_found(tmp_path, command):
    packed = run(tmp_path, *command, "-c", given=tar_bytes(under("bag", LARGE)))
    assert_valid(read(tmp_path, packed, "bag.tar.zst"), LARGE)
    assert [bag_name(path) for path in find_bags(tmp_path)] == ["bag"]
    assert "cut short" in said(read(tmp_path, packed[:-9]).faults)
    assert "is damaged" in said(read(tmp_path, packed[:-1] + bytes([packed[-1] ^ 1])).faults)


@pytest.mark.parametrize("start", [b"\x04\x22\x4d\x18", b"070701", b"LRZI", b"xar!"])
def test_a_format_that_cannot_be_read_is_named_and_not_called_damaged(tmp_path, start):
    reading = read(tmp_path, start + bytes(600))
    assert not reading.faults
    assert "is packed with" in said(reading.unreadable)


@pytest.mark.parametrize(
    ("page", "word"),
    [
        ("cp437", "Mühle"),
        ("cp850", "Tórshavn Ø"),
        ("cp852", "Łódź"),
        ("cp866", "Письмо"),
        ("cp932", "表紙"),
        ("cp936", "档案"),
        ("cp1252", "Œuvre"),
    ],
)
def test_the_manifest_shows_the_code_page_of_a_zips_names(tmp_path, page, word):
    tree = make_bag(payload(f"{word}/{word}.txt", "plain.txt"))
    packed = zip_in_code_page(under(word, tree), page)
    assert_valid(read(tmp_path, packed), tree)
    assert_holds(read(tmp_path, packed, validate=False), tree)


def test_a_unix_zip_in_the_declared_encoding_keeps_its_names_as_bytes(tmp_path):
    files = payload("é")
    tree = files | {
        "bagit.txt": b"BagIt-Version: 0.97\nTag-File-Character-Encoding: ISO-8859-1\n",
        "manifest-sha256.txt": manifest(files).decode().encode("latin-1"),
    }
    reading = read(tmp_path, zip_in_code_page(under("bag", tree), "latin-1", system=3))
    assert not reading.faults
    assert "data/\udce9" in paths(reading.files)


@pytest.mark.parametrize(
    ("name", "maker"), [("._letter.txt", "macOS"), (".DS_Store", "macOS"), ("Thumbs.db", "Windows")]
)
def test_the_system_that_added_a_file_is_named(tmp_path, name, maker):
    packed = tar_bytes(under("bag", BAG | {f"data/{name}": b"\0\5\x16\7"}))
    assert maker in said(read(tmp_path, packed).faults)


@pytest.mark.parametrize("spelling", ["{}  ", "{}\t", "{}\N{NO-BREAK SPACE}", "*{}"])
def test_a_slip_round_a_listed_name_is_a_warning(tmp_path, spelling):
    files = payload("a.txt")
    tree = make_bag(files, tags={"manifest-sha256.txt": manifest(files, spell=spelling.format)})
    reading = read_bag(write_bag(tmp_path, "bag", tree))
    assert_valid(reading, tree)
    assert paths(reading.warnings) == ["manifest-sha256.txt"]


def test_a_name_that_ends_in_a_space_is_not_taken_for_its_neighbour(tmp_path):
    tree = make_bag({"data/a": b"same", "data/a ": b"same"})
    bag = write_bag(tmp_path, "bag", tree)
    assert_valid(read_bag(bag), tree)
    (bag / "data/a ").unlink()
    assert "data/a " in paths(read_bag(bag).faults)


@pytest.mark.parametrize("container", ["directory", "tar", "zip", "7z"])
@pytest.mark.parametrize("inside", ["", "note.txt"])
def test_a_listed_folder_is_not_called_missing(tmp_path, container, inside):
    tree = BAG | {f"extra/{inside}": b""}
    tree["tagmanifest-sha256.txt"] += manifest({"extra": b""})
    assert "extra is a folder" in said(read_bag(write_bag(tmp_path, "bag", tree, container)).faults)


SPLITS = {
    "7z a -v64k out/bag.7z bag": "bag.7z.001",
    "7z a -v64k out/bag.zip bag": "bag.zip.001",
    "zip -r -s 64k out/bag.zip bag": "bag.zip",
    "zip -r -fz -s 64k out/bag.zip bag": "bag.zip",
    "tar -cf- bag | split -b 50000 - out/bag.tar.": "bag.tar.aa",
    "tar -czf- bag | split -d -b 50000 - out/bag.tar.gz.part": "bag.tar.gz.part00",
}


@pytest.fixture(params=SPLITS)
def split(request, tmp_path):
    write_bag(tmp_path, "bag", LARGE)
    (tmp_path / "out").mkdir()
    run(tmp_path, "sh", "-c", request.param)
    return tmp_path / "out" / SPLITS[request.param]


def test_a_split_archive_is_one_bag(split):
    skipped = []
    assert list(find_bags(split.parent, on_skipped=lambda *one: skipped.append(one))) == [split]
    assert (skipped, bag_name(split)) == ([], "bag")
    reading = read_bag(split)
    assert_valid(reading, LARGE)
    assert reading.archive == digest_archive(split)
    assert reading.archive.size == sum(part.stat().st_size for part in split.parent.iterdir())


def test_a_change_or_loss_of_any_part_shows(split):
    sound = digest_archive(split)
    part = sorted(split.parent.iterdir())[2]
    assert "a part of a split archive" in said(read_bag(part).faults)
    part.write_bytes(part.read_bytes()[::-1])
    assert digest_archive(split) != sound
    assert read_bag(split).faults
    part.unlink()
    assert f"lacks {part.name}" in said(read_bag(split).faults)


def test_parts_under_other_names_are_called_parts(tmp_path):
    run(tmp_path, "split", "-b", "50000", given=tar_bytes(under("bag", LARGE)))
    assert "seems split into parts" in said(read_bag(tmp_path / "xaa").faults)


def test_a_zip_that_fits_in_one_part_is_read(tmp_path):
    write_bag(tmp_path, "bag", BAG)
    run(tmp_path, "zip", "-r", "-s", "1m", "bag.zip", "bag")
    (tmp_path / "bag.z01").write_bytes(b"Left from another time.")
    assert_valid(read_bag(tmp_path / "bag.zip"), BAG)


@pytest.mark.parametrize("container", ["tar.gz", "zip", "7z"])
def test_an_archive_need_not_be_a_local_file(container):
    class InMemory(SeekableFile):
        def read_some_at(self, start, count):
            return stored[start : start + min(count, 100)]

        def check_unchanged(self):
            pass

    stored = archive_bytes(under("bag", BAG), container)
    assert_valid(read_seekable(InMemory(len(stored)), "bag"), BAG)
