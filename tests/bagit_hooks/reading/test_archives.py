"""What holds for every archive format."""

import hashlib
import io
import os
import random

import pytest

from bagit_hooks.reading import (
    METS_PATTERN,
    UnreadableError,
    digest_archive,
    expected_bytes,
    read_bag,
    read_stream,
)
from icat_plugin.base.errors import NotFoundError, UsageError
from tests.bagit_hooks.reading.checks import WITHOUT_7Z, assert_holds, assert_valid, paths, said
from tests.support.bags import (
    AIP_UUID,
    CONTAINERS,
    archive_bytes,
    make_aip,
    make_bag,
    random_bytes,
    under,
    write_bag,
)

ARCHIVES = CONTAINERS[1:]
each_container = pytest.mark.parametrize("container", CONTAINERS)
each_archive = pytest.mark.parametrize("container", ARCHIVES)
each_format = pytest.mark.parametrize("container", ["tar", "zip", "7z"])
BAG = make_bag()
LARGE = make_aip(files={"data/objects/reel.mov": random_bytes(1_200_000)})


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    folder = tmp_path_factory.mktemp("large")
    return {container: write_bag(folder, "aip", LARGE, container) for container in CONTAINERS}


def read_packed(tree, container, **options):
    return read_stream([archive_bytes(tree, container)], "packed", **options)


@each_container
def test_one_read_gives_the_files_the_uuid_the_mets_and_the_progress(large, container):
    counts = []
    with read_bag(large[container], keep=METS_PATTERN, progress=counts.append) as reading:
        assert_valid(reading, LARGE)
        assert_valid(reading, LARGE)
        assert (reading.container, reading.aip_uuid) == (container, AIP_UUID)
        assert reading.open_kept(reading.mets_path).read() == LARGE[f"data/METS.{AIP_UUID}.xml"]
        with pytest.raises(NotFoundError):
            reading.open_kept("data/objects/hello.txt")
    assert sum(counts) == expected_bytes(large[container])


@each_archive
def test_the_whole_file_is_hashed_in_the_same_read_or_alone(large, container):
    stored = large[container].read_bytes()
    digests = {name: hashlib.new(name, stored).digest() for name in ("sha256", "sha512")}
    assert read_bag(large[container], algorithms=["sha512"]).archive == (len(stored), digests)
    assert digest_archive(large[container], ["sha512"]) == (len(stored), digests)


@each_archive
def test_a_stream_reads_as_its_file_does(large, container):
    stored = large[container].read_bytes()
    dribble = [stored[:1], b"", stored[1:300], stored[300:70_000], stored[70_000:]]
    for stream in (io.BytesIO(stored), dribble):
        counts = []
        reading = read_stream(stream, "download", progress=counts.append)
        assert_valid(reading, LARGE)
        assert reading.archive.digests["sha256"] == hashlib.sha256(stored).digest()
        assert sum(counts) == len(stored)


@each_archive
@pytest.mark.parametrize("error", [ConnectionResetError, ValueError])
def test_a_broken_download_is_not_taken_for_damage(large, container, error):
    def download():
        yield large[container].read_bytes()[:1024]
        raise error

    with pytest.raises(error):
        read_stream(download(), "download")


@each_container
@pytest.mark.parametrize("error", [OSError, ValueError, KeyboardInterrupt])
def test_raising_in_progress_cancels_and_leaves_nothing_open(large, container, error):
    def cancel(_count):
        raise error("cancelled")

    before = set(os.listdir("/dev/fd"))
    with pytest.raises(error, match="cancelled"):
        read_bag(large[container], progress=cancel)
    assert set(os.listdir("/dev/fd")) <= before


@each_archive
def test_the_format_is_told_by_content(tmp_path, container):
    misnamed = write_bag(tmp_path, "bag", BAG, container).rename(tmp_path / "*.rar")
    assert_valid(read_bag(misnamed), BAG)


@each_format
@pytest.mark.parametrize("base", ["", "data", "BZh9", "mnt/data/store/bag"])
def test_the_bag_may_lie_at_any_depth(container, base):
    tree = make_bag(under("data/inner", BAG))
    assert_valid(read_packed(under(base, tree) if base else tree, container), tree)


@each_format
def test_files_beside_the_bag_give_a_warning_unless_macos_put_them_there(container):
    clutter = {"__MACOSX/bag/._bagit.txt": b"", "._bag": b"", ".DS_Store": b""}
    assert read_packed(clutter | under("bag", BAG), container).warnings == []
    reading = read_packed({"README": b""} | under("bag", BAG), container)
    assert_valid(reading, BAG)
    assert "outside the bag: README" in said(reading.warnings)


@each_format
@pytest.mark.parametrize("validate", [True, False])
def test_two_bags_in_one_archive_are_a_fault(container, validate):
    reading = read_packed(under("a", BAG) | under("b", BAG), container, validate=validate)
    assert "more than one bag" in said(reading.faults)


@each_container
@pytest.mark.parametrize("lost", [("bagit",), ("bag", "manifest", "tagmanifest")])
def test_an_audit_finds_the_files_of_a_bag_that_lost_its_tag_files(tmp_path, container, lost):
    tree = {path: data for path, data in BAG.items() if not path.startswith(lost)}
    reading = read_bag(write_bag(tmp_path, "bag", tree, container), validate=False)
    assert_valid(reading, tree)


@each_container
def test_an_audit_computes_only_what_it_is_asked_to(tmp_path, container):
    tree = make_bag(algorithms=("md5",)) | {"data/planted": b""}
    path = write_bag(tmp_path, "bag", tree, container)
    reading = read_bag(path, validate=False, algorithms=["sha3_256"])
    assert reading.algorithms == ("sha256", "sha3_256")
    assert_valid(reading, tree)


@each_archive
def test_an_archive_cut_anywhere_is_refused_by_name(container):
    stored = archive_bytes(under("bag", BAG), container)
    end = len(stored.rstrip(b"\0") if container == "tar" else stored)
    for length in [*range(0, end, end // 23), end - 1]:
        for validate in (True, False):
            reading = read_stream([stored[:length]], "deposit", validate=validate)
            if reading.lacks_end_mark:
                # Between two members, which only the manifests or the catalog can show.
                assert "no end mark" in str(reading.warnings[0])
                lost = BAG.keys() - {file.path for file in reading.files}
                if validate and lost != {"tagmanifest-sha256.txt"}:
                    assert "may be cut short" in str(reading.faults[0])
            else:
                assert str(reading.faults[0]).startswith("deposit is "), length
                assert not reading.is_complete
            assert reading.archive.size == length


@each_archive
def test_no_flipped_bit_crashes_the_reader_or_passes_for_other_content(container):
    stored, chooser = archive_bytes(under("bag", BAG), container), random.Random(1)
    for _ in range(120):
        damaged = bytearray(stored)
        damaged[chooser.randrange(len(stored.rstrip(b"\0")))] ^= 1 << chooser.randrange(8)
        reading = read_stream([bytes(damaged)], "deposit", config=WITHOUT_7Z)
        if not reading.faults and not reading.unreadable:
            assert_holds(reading, BAG)


@each_archive
def test_an_archive_that_changes_during_the_read_could_not_be_read(tmp_path, container):
    path = write_bag(tmp_path, "bag", BAG, container)

    def append(_count):
        with path.open("ab") as file:
            file.write(b"\0")

    for read in (read_bag, digest_archive):
        with pytest.raises(UnreadableError, match="changed during the read"):
            read(path, progress=append)


@each_archive
def test_an_io_error_is_not_taken_for_damage(large, container, monkeypatch):
    pread = os.pread

    def failing(descriptor, count, start):
        if start:
            raise OSError(5, "Input/output error")
        return pread(descriptor, count, start)

    monkeypatch.setattr(os, "pread", failing)
    with pytest.raises(UnreadableError, match="Input/output error"):
        read_bag(large[container])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is an empty file"),
        (b"Dear colleague,\n", "is not a 7z, zip or tar archive"),
        (b"\x85\x01\x0c\x03" + random_bytes(600), "is encrypted with OpenPGP"),
        (b"-----BEGIN PGP MESSAGE-----\n", "is encrypted with OpenPGP"),
    ],
    ids=["empty", "text", "gpg", "armoured"],
)
def test_a_file_that_is_no_archive_is_refused_as_what_it_is(tmp_path, content, words):
    (tmp_path / "bag.7z").write_bytes(content)
    (fault,) = read_bag(tmp_path / "bag.7z").faults
    assert f"bag.7z {words}" in str(fault)


def test_a_pipe_in_place_of_a_bag_does_not_block(tmp_path):
    os.mkfifo(tmp_path / "bag.tar")
    assert "named pipe" in said(read_bag(tmp_path / "bag.tar").faults)
    with pytest.raises(UnreadableError):
        digest_archive(tmp_path / "bag.tar")


def test_a_wrong_path_or_algorithm_is_a_usage_error(tmp_path):
    with pytest.raises(NotFoundError):
        read_bag(tmp_path / "absent")
    with pytest.raises(UsageError, match="crc32"):
        read_bag(tmp_path, algorithms=["crc32"])


def test_only_a_single_mets_file_at_the_top_of_the_payload_names_an_aip():
    def uuid_of(*mets):
        return read_packed(make_bag(dict.fromkeys(mets, b"")), "tar").aip_uuid

    other = AIP_UUID.replace("6", "7")
    assert uuid_of(f"data/METS.{AIP_UUID.upper()}.xml", "data/METS.xml") == AIP_UUID
    assert uuid_of(f"data/A/METS.{AIP_UUID}.xml") is None
    assert uuid_of(f"data/METS.{AIP_UUID}.xml", f"data/METS.{other}.xml") is None


@pytest.mark.parametrize("container", ["tar", "zip"])
@pytest.mark.parametrize("name", ["../x", "/x", "bag/data/../../../x"])
def test_a_member_that_leads_outside_is_irregular(container, name):
    reading = read_packed(under("bag", BAG) | {name: b""}, container)
    assert paths(reading.irregular) == paths(reading.faults) == [name]
    assert_holds(reading, BAG)


@pytest.mark.parametrize("container", ["tar", "zip"])
@pytest.mark.parametrize("twice", ["data/letter.txt", "manifest-sha256.txt", "bagit.txt"])
def test_a_duplicate_member_has_no_content(container, twice):
    reading = read_packed(under("bag", BAG) | {f"bag/./{twice}": BAG[twice]}, container)
    assert paths(reading.irregular) == paths(reading.faults) == [twice]
    assert "duplicate" in said(reading.faults)
    assert twice not in paths(reading.files)
