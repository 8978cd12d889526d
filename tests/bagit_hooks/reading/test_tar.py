import gzip
import subprocess
import tarfile

import pytest

from bagit_hooks.reading import read_bag, read_stream
from tests.bagit_hooks.reading.checks import assert_holds, assert_valid, paths, said
from tests.support.bags import (
    COMPRESSORS,
    make_bag,
    payload,
    random_bytes,
    tar_bytes,
    under,
    write_bag,
)

BAG = make_bag()
TAR = tar_bytes(under("bag", BAG))


def read(data, **options):
    return read_stream([bytes(data)], "bag.tar", **options)


def member(name, kind, target="", content=b""):
    header = tarfile.TarInfo(name)
    header.type, header.linkname = kind, target
    return header, content


def output_of(*command, **options):
    return subprocess.run(command, capture_output=True, check=True, **options).stdout


@pytest.mark.parametrize("tar_format", [tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
def test_long_names_are_kept(tar_format):
    tree = make_bag(payload("/".join(["correspondance_g\u00e9n\u00e9rale"] * 30)))
    assert_valid(read(tar_bytes(under("./bag", tree), tar_format=tar_format)), tree)


@pytest.mark.parametrize("container", ["tar.gz", "tar.bz2", "tar.xz"])
def test_many_streams_and_padding_read_as_one(container):
    parts = [TAR[:700], b"", TAR[700:3000], TAR[3000:]]
    assert_valid(read(b"".join(map(COMPRESSORS[container], parts)) + bytes(512)), BAG)


@pytest.mark.parametrize("command", [("pigz", "-i", "-b32"), ("pbzip2", "-b1")])
def test_the_output_of_parallel_compressors_is_read(command):
    tree = make_bag({"data/noise": random_bytes(250_000)})
    assert_valid(read(output_of(*command, input=tar_bytes(tree))), tree)


@pytest.mark.parametrize("tar_format", ["gnu", "posix"])
def test_sparse_files_and_hard_links_from_gnu_tar_are_files(tmp_path, tar_format):
    image = bytes(2_000_000) + b"middle" + bytes(1_500_000)
    tree = make_bag({"data/disk.img": image, "data/a": b"same", "data/b": b"same"})
    bag = write_bag(tmp_path, "bag", tree)
    with (bag / "data/disk.img").open("wb") as file:
        file.seek(2_000_000)
        file.write(b"middle")
        file.truncate(len(image))
    (bag / "data/b").unlink()
    (bag / "data/b").hardlink_to(bag / "data/a")
    packed = output_of("tar", "-cSf-", f"--format={tar_format}", ".", cwd=bag)
    assert len(packed) < 100_000
    assert_valid(read(packed), tree)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (tarfile.SYMTYPE, "symbolic link"),
        (tarfile.LNKTYPE, "hard link to no file"),
        (tarfile.FIFOTYPE, "named pipe"),
        (tarfile.CHRTYPE, "device"),
        (b"M", "not a regular file"),
    ],
)
def test_what_is_no_file_is_reported_by_path_and_the_read_goes_on(kind, words):
    odd = [member("bag/data/odd", kind, "../elsewhere"), member("bag/z", tarfile.REGTYPE)]
    reading = read(tar_bytes(under("bag", BAG), odd), validate=False)
    assert paths(reading.irregular) == ["data/odd"]
    assert words in said(reading.irregular)
    assert_holds(reading, BAG | {"z": b""})


def test_a_manifest_that_is_a_hard_link_to_payload_is_not_passed_over():
    link = member("bag/manifest-md5.txt", tarfile.LNKTYPE, "bag/data/letter.txt")
    assert paths(read(tar_bytes(under("bag", BAG), [link])).unreadable) == ["manifest-md5.txt"]


def test_a_link_that_shadows_a_file_is_a_duplicate():
    shadow = member("bag/data/letter.txt", tarfile.SYMTYPE, "elsewhere")
    assert "duplicate" in said(read(tar_bytes(under("bag", BAG), [shadow])).faults)


def test_a_link_in_place_of_the_base_directory_is_a_fault():
    shadow = member("bag", tarfile.SYMTYPE, "elsewhere")
    assert "symbolic link" in said(read(tar_bytes(under("bag", BAG), [shadow])).faults)


@pytest.mark.parametrize("filler", [b"x", b"\0"])
def test_a_damaged_header_is_not_the_end_of_the_archive(filler):
    start = TAR.index(b"bag/tagmanifest")
    reading = read(TAR[:start] + filler * 512 + TAR[start + 512 :], validate=False)
    assert "is damaged" in said(reading.faults)
    assert "data/letter.txt" in paths(reading.files)
    assert reading.was_missed("tagmanifest-sha256.txt")


def test_members_hidden_after_the_end_mark_are_a_fault():
    hidden = tar_bytes({"bag/data/letter.txt": b"Forged."})
    assert "after its end mark" in said(read(TAR + hidden).faults)


def test_leftovers_in_the_last_record_are_only_padding():
    assert_valid(read(TAR[:-100] + b"left in a buffer".ljust(100)), BAG)


def test_a_header_cannot_ask_for_unbounded_memory():
    header, _ = member("././@LongLink", tarfile.GNUTYPE_LONGNAME)
    header.size = 1 << 32
    # Newer Pythons read it in pieces, so there must be enough to reach the limit.
    archive = header.tobuf(tarfile.GNU_FORMAT) + bytes(32 << 20)
    assert "impossible length" in said(read(archive).faults)


def test_a_failed_gzip_checksum_still_shows_which_file_changed():
    packed = gzip.compress(TAR, compresslevel=0).replace(b"is letter", b"is Letter")
    archive_fault, file_fault = read(packed).faults
    assert "is damaged" in str(archive_fault)
    assert file_fault.path == "data/letter.txt"


def test_a_compressed_file_that_is_no_tar_is_named_so():
    assert "not a tar archive" in said(read(gzip.compress(b"Plain text. " * 99)).faults)


def test_a_rare_algorithm_takes_a_second_read_which_a_stream_cannot_give(tmp_path):
    tree = make_bag(algorithms=("sha384",))
    path = write_bag(tmp_path, "bag", tree, "tar")
    assert_valid(read_bag(path), tree)
    assert_valid(read(path.read_bytes(), algorithms=["sha384"]), tree)
    reading = read(path.read_bytes())
    assert reading.faults == []
    assert "manifest-sha384.txt" in paths(reading.unreadable)
