"""The 7z program changes the speed, and never the result."""

import io
import shutil
import tracemalloc

import py7zr
import pytest

from bagit_hooks.reading import read_bag, read_stream
from bagit_hooks.reading.archives import sevenzip
from tests.bagit_hooks.reading.checks import WITHOUT_7Z, assert_holds, assert_valid, paths, said
from tests.support.bags import (
    make_aip,
    make_bag,
    pack_with_7z,
    payload,
    random_bytes,
    sevenzip_bytes,
    write_bag,
    write_tree,
)

BAG = make_aip(files={"data/noise": random_bytes(150_000), "data/zeros": bytes(2_500_000)})


@pytest.fixture(params=["with 7z", "without 7z"])
def read(request, monkeypatch):
    def read_packed(data, **options):
        with monkeypatch.context() as patch:
            if request.param == "without 7z":
                patch.setenv("PATH", "")
            return read_stream([bytes(data)], "aip.7z", **options)

    return read_packed


@pytest.mark.parametrize("method", ["bzip2", "lzma", "lzma2", "copy", "deflate", "ppmd"])
@pytest.mark.parametrize("solid", ["on", "off"])
def test_each_method_is_read(read, method, solid):
    assert_valid(read(sevenzip_bytes(BAG, method, [f"-ms={solid}"])), BAG)


@pytest.mark.parametrize("method", ["lzma", "lzma2"])
def test_the_filter_for_programs_is_read(read, method):
    assert_valid(read(sevenzip_bytes(BAG, "bcj", [f"-m1={method}"])), BAG)


def test_an_archive_that_py7zr_wrote_is_read(tmp_path, read):
    output = io.BytesIO()
    with py7zr.SevenZipFile(output, "w") as archive:
        archive.writeall(write_tree(tmp_path, BAG), "bag")
    assert_valid(read(output.getvalue()), BAG)


def test_the_program_does_the_work_where_it_is_installed(tmp_path, monkeypatch):
    monkeypatch.delattr(sevenzip, "unpacked")
    assert_valid(read_bag(write_bag(tmp_path, "-any [name]*", BAG, "7z")), BAG)


@pytest.mark.parametrize("script", ["exit 2", "echo not the members", "{real} $@ | {head} -c 999"])
def test_a_failing_program_is_not_taken_for_damage(tmp_path, monkeypatch, script):
    path, program = write_bag(tmp_path, "aip", BAG, "7z"), tmp_path / "7z"
    script = script.format(real=shutil.which("7z"), head=shutil.which("head"))
    program.write_text(f"#!/bin/sh\n{script}\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert_valid(read_bag(path), BAG)


def test_a_method_that_only_the_program_knows_is_no_fault_without_it(tmp_path):
    packed = pack_with_7z(write_tree(tmp_path, BAG), "-mf=BCJ2")
    assert_valid(read_stream([packed], "aip.7z"), BAG)
    reading = read_stream([packed], "aip.7z", config=WITHOUT_7Z)
    assert reading.faults == []
    assert "only the 7z program" in said(reading.unreadable)


@pytest.mark.parametrize("hide_names", ["on", "off"])
def test_encryption_is_named(read, hide_names):
    packed = sevenzip_bytes(make_bag(), options=["-psecret", f"-mhe={hide_names}"])
    assert said(read(packed).faults) == "aip.7z is encrypted; decrypt it first."


@pytest.mark.parametrize("method", ["copy", "bzip2"])
def test_a_damaged_member_is_named_and_the_others_are_read(read, method):
    packed = bytearray(sevenzip_bytes(BAG, method, ["-ms=off"]))
    packed[75_000] ^= 1
    reading = read(packed)
    assert paths(reading.irregular) == paths(reading.faults) == ["data/noise"]
    assert_holds(reading, {path: data for path, data in BAG.items() if path != "data/noise"})


def test_damage_in_a_solid_block_leaves_no_file_unaccounted_for(read):
    packed = bytearray(sevenzip_bytes(BAG, "bzip2", ["-mx=1", "-ms=on"]))
    packed[130_000] ^= 1
    reading = read(packed, validate=False)
    assert "bagit.txt" in paths(reading.files)
    assert "data/noise" in paths(reading.irregular)
    assert {*paths(reading.files), *paths(reading.irregular)} == BAG.keys() - {"data/thumbnails/"}


def test_a_link_is_irregular_and_the_members_after_it_stay_in_step(tmp_path, read):
    (write_tree(tmp_path, BAG) / "data/link").symlink_to("noise")
    reading = read(pack_with_7z(tmp_path, "-snl"))
    assert said(reading.faults).startswith("data/link is a symbolic link")
    assert_holds(reading, BAG)


def test_a_duplicate_member_is_named(read):
    tree, output = make_bag(payload("a")), io.BytesIO()
    with py7zr.SevenZipFile(output, "w") as archive:
        for path, data in [*tree.items(), ("data/a", b"Forged.")]:
            archive.writestr(data, path)
    assert "data/a is in the archive more than once" in said(read(output.getvalue()).faults)


def test_memory_does_not_follow_a_member_that_compresses_well(tmp_path):
    tree = make_bag({"data/zeros": bytes(60_000_000)})
    (tmp_path / "aip.7z").write_bytes(sevenzip_bytes(tree, "lzma2", ["-mx=1"]))
    tracemalloc.start()
    try:
        reading = read_bag(tmp_path / "aip.7z", config=WITHOUT_7Z)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert_valid(reading, tree)
    assert peak < 15_000_000
