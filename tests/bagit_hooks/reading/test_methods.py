"""A sound archive is read, or could not be checked. However it was packed, it is never damaged."""

import io
import lzma
import struct
import wave
import zipfile
import zlib

import py7zr
import pytest

from bagit_hooks.reading import read_stream
from bagit_hooks.reading.archives import decompression
from tests.bagit_hooks.reading.checks import WITHOUT_7Z, assert_valid, paths, said
from tests.support.bags import (
    make_bag,
    pack_with_7z,
    random_bytes,
    sevenzip_bytes,
    tar_bytes,
    write_tree,
    zip_bytes,
)

# Noise holds what each filter for programs takes for a jump. The zeros span several chunks.
BAG = make_bag({"data/noise": random_bytes(70_001), "data/zeros": bytes(1_200_000)})


def read(data):
    return read_stream([bytes(data)], "bag", config=WITHOUT_7Z)


def assert_not_checked(reading, reason):
    assert (reading.faults, reading.irregular, reading.is_complete) == ([], [], False)
    assert reason in said(reading.unreadable)


def test_the_filter_that_7zip_adds_to_sound_files_is_read():
    sound = io.BytesIO()
    with wave.open(sound, "wb") as file:
        file.setparams((2, 2, 44_100, 0, "NONE", ""))
        file.writeframes(random_bytes(200_000))
    tree = make_bag({"data/interview.wav": sound.getvalue()})
    packed = sevenzip_bytes(tree, "bzip2")
    with py7zr.SevenZipFile(io.BytesIO(packed)) as archive:
        blocks = archive.header.main_streams.unpackinfo.folders
    assert b"\x03" in [coder["method"] for block in blocks for coder in block.coders]
    assert_valid(read(packed), tree)


@pytest.mark.parametrize("method", ["bzip2", "lzma", "lzma2", "copy", "deflate", "ppmd"])
@pytest.mark.parametrize("sieve", ["delta:4", "bcj", "arm", "armt", "ppc", "sparc", "ia64"])
def test_each_filter_is_read_with_each_method(sieve, method):
    assert_valid(read(sevenzip_bytes(BAG, sieve, [f"-m1={method}"])), BAG)


def test_two_filters_are_undone_in_their_order():
    assert_valid(read(sevenzip_bytes(BAG, "delta:2", ["-m1=bcj", "-m2=bzip2"])), BAG)


@pytest.mark.parametrize("method", ["bzip2", "copy"])
def test_damage_behind_a_filter_is_still_damage(method):
    packed = bytearray(sevenzip_bytes(BAG, "delta:4", [f"-m1={method}", "-ms=off"]))
    packed[30_000] ^= 1
    assert paths(read(packed).faults) == ["data/noise"]


@pytest.mark.parametrize(
    "methods", [["swap4", "-m1=bzip2"], ["lzma:lc=8"], ["deflate", "-m1=bzip2"]], ids=str
)
def test_a_7z_method_that_cannot_be_undone_here_is_no_fault(methods):
    packed = sevenzip_bytes(BAG, methods[0], methods[1:])
    assert_not_checked(read(packed), "only the 7z program")
    assert_valid(read_stream([packed], "bag"), BAG)


def test_a_sound_7z_index_with_an_unknown_section_is_no_fault():
    index = b"\x01\x7f\x00"
    place = struct.pack("<QQI", 0, len(index), zlib.crc32(index))
    packed = b"7z\xbc\xaf\x27\x1c\x00\x04" + struct.pack("<I", zlib.crc32(place)) + place + index
    assert_not_checked(read(packed), "index that ICAT cannot read")
    assert "damaged" in said(read(packed[:-1] + b"\x01").faults)


@pytest.mark.parametrize("end_mark", ["on", "off"])
def test_lzma_in_a_zip_is_read_with_or_without_its_end_mark(tmp_path, end_mark):
    packed = pack_with_7z(write_tree(tmp_path, BAG), "-tzip", f"-mm=lzma:eos={end_mark}")
    assert_valid(read(packed), BAG)


def test_lzma_in_a_zip_that_python_wrote_is_read_and_its_damage_found():
    packed = bytearray(zip_bytes(BAG, zipfile.ZIP_LZMA))
    assert_valid(read(packed), BAG)
    packed[30_000] ^= 1
    assert paths(read(packed).faults) == ["data/noise"]


def test_lzma_options_in_a_zip_that_liblzma_lacks_are_no_fault(tmp_path):
    packed = pack_with_7z(write_tree(tmp_path, BAG), "-tzip", "-mm=lzma:lc=8")
    assert_not_checked(read(packed), "liblzma")


def test_a_later_version_of_the_zip_format_is_no_fault():
    packed = bytearray(zip_bytes(BAG))
    packed[packed.rindex(b"PK\x01\x02") + 6] = 70
    assert_not_checked(read(packed), "version 7.0")


def test_an_xz_filter_that_liblzma_lacks_is_no_fault():
    filters = [{"id": lzma.FILTER_X86}, {"id": lzma.FILTER_LZMA2, "preset": 0}]
    packed = bytearray(lzma.compress(tar_bytes(BAG), filters=filters))
    # The block's header lies at 12 to 24. It names the filter, and ends with its own checksum.
    packed[14] = 0x3F
    assert "is damaged" in said(read(packed).faults)
    packed[20:24] = struct.pack("<I", zlib.crc32(packed[12:20]))
    assert_not_checked(read(packed), "liblzma")


def test_a_compressor_that_icat_lacks_is_named():
    assert_not_checked(read(lzma.compress(tar_bytes(BAG), lzma.FORMAT_ALONE)), "LZMA alone")


def test_too_little_memory_is_no_fault(monkeypatch):
    def allocate():
        raise MemoryError

    monkeypatch.setitem(decompression.TAR_DECOMPRESSORS, "tar.xz", allocate)
    assert_not_checked(read(lzma.compress(tar_bytes(BAG), preset=0)), "more memory")
