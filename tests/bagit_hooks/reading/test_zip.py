import io
import os
import struct
import zipfile
import zlib

import pytest

from bagit_hooks.reading import read_stream
from tests.bagit_hooks.reading.checks import assert_valid, paths, said
from tests.support.bags import make_bag, pack_with_7z, payload, random_bytes, write_tree, zip_bytes

BAG = make_bag({"data/noise": random_bytes(9000), "data/zeros": bytes(2_500_000), "data/0": b""})
WINDOWS, UNIX = 0, 3


def read(data, **options):
    return read_stream([data], "bag.zip", **options)


def with_member(tree, name, content, **attributes):
    output = io.BytesIO(zip_bytes(tree))
    entry = zipfile.ZipInfo(name)
    for attribute, value in attributes.items():
        setattr(entry, attribute, value)
    with zipfile.ZipFile(output, "a") as archive:
        archive.writestr(entry, content)
    return output.getvalue()


@pytest.mark.parametrize("method", ["copy", "deflate", "deflate64", "bzip2", "lzma"])
def test_each_method_is_read(tmp_path, method):
    assert_valid(read(pack_with_7z(write_tree(tmp_path, BAG), "-tzip", f"-mm={method}")), BAG)


def test_an_unsupported_method_could_not_be_read_but_is_no_fault(tmp_path):
    reading = read(pack_with_7z(write_tree(tmp_path, BAG), "-tzip", "-mm=ppmd"))
    assert reading.faults == []
    assert "ppmd" in said(reading.unreadable)


@pytest.mark.parametrize("cipher", ["ZipCrypto", "AES256"])
def test_encryption_is_named(tmp_path, cipher):
    packed = pack_with_7z(write_tree(tmp_path, BAG), "-tzip", "-psecret", f"-mem={cipher}")
    assert said(read(packed).faults) == "bag.zip is encrypted; decrypt it first."


@pytest.mark.parametrize(
    ("stored", "system", "unicode_field", "name"),
    [
        (b"Z\xc3\xbcrich", UNIX, False, "Z\u00fcrich"),
        (b"Z\xc3\xbcrich", WINDOWS, False, "Z\u00fcrich"),
        (b"Z\x81rich", WINDOWS, False, "Z\u00fcrich"),
        (b"Z\xfcrich", UNIX, False, os.fsdecode(b"Z\xfcrich")),
        (b"\x8a\xa8\xa5\xa2", WINDOWS, True, "\u041a\u0438\u0435\u0432"),
    ],
)
def test_a_name_without_the_utf8_flag_is_read_as_meant(stored, system, unicode_field, name):
    tree = make_bag({f"data/{name}": b"x"})
    tags = {path: data for path, data in tree.items() if not path.startswith("data/")}
    field = struct.pack("<BI", 1, zlib.crc32(b"data/" + stored)) + os.fsencode(f"data/{name}")
    extra = struct.pack("<HH", 0x7075, len(field)) + field if unicode_field else b""
    marker = "=" * len(stored)
    packed = with_member(tags, f"data/{marker}", b"x", create_system=system, extra=extra)
    assert_valid(read(packed.replace(marker.encode(), stored)), tree)


def test_backslashes_separate_folders_where_there_is_no_slash():
    tree = make_bag()
    packed = zip_bytes({f"bag/{path}".replace("/", "\\"): data for path, data in tree.items()})
    assert_valid(read(packed), tree)


def test_a_link_is_irregular():
    packed = with_member(BAG, "data/link", b"../elsewhere", external_attr=0o120777 << 16)
    assert "data/link is a symbolic link" in said(read(packed).faults)


def test_a_damaged_member_is_named_and_the_others_are_read():
    tree = make_bag(payload("first", "second", "third"))
    packed = zip_bytes(tree, zipfile.ZIP_STORED).replace(b"is second", b"is SECOND")
    reading = read(packed, validate=False)
    assert paths(reading.irregular) == ["data/second"]
    assert paths(reading.files) == sorted(tree.keys() - {"data/second"})


def test_a_member_must_have_the_same_name_in_the_index_and_in_its_header():
    packed = zip_bytes(make_bag()).replace(b"data/letter.txt", b"data/LETTER.txt", 1)
    assert paths(read(packed).faults) == ["data/letter.txt"]
