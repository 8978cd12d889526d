import bz2
import tarfile

import pytest

from bagit_hooks.reading import ReadingConfig, read_bag, read_stream
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from tests.bagit_hooks.reading.checks import assert_valid, limited, said
from tests.support.bags import make_bag, payload, tar_bytes, write_bag

BAG = make_bag(payload("a", "b", "\u00e9" * 100) | {"data/zeros": bytes(1_000_000)})
LONGEST_PATH = len("data/") + 200
EXACT_LIMITS = {
    "files": len(BAG),
    "path_length": LONGEST_PATH,
    "manifest_line": 64 + 2 + len("data/") + 100,
    "tag_file_size": len(BAG["manifest-sha256.txt"]),
}


@pytest.mark.parametrize("container", ["directory", "tar.gz", "zip", "7z"])
@pytest.mark.parametrize("name", EXACT_LIMITS)
def test_a_bag_at_a_limit_passes_and_one_past_it_is_told_the_setting(tmp_path, container, name):
    path, limit = write_bag(tmp_path, "bag", BAG, container), EXACT_LIMITS[name]
    if name == "path_length" and container != "directory":
        limit += len("bag/")
    assert_valid(read_bag(path, config=limited(**{name: limit})), BAG)
    (fault,) = read_bag(path, config=limited(**{name: limit - 1})).faults
    assert f"limits.{name}" in str(fault)


def test_a_limit_in_an_audit_is_could_not_check(tmp_path):
    reading = read_bag(write_bag(tmp_path, "bag", BAG), validate=False, config=limited(files=2))
    assert reading.faults == []
    assert "limits.files" in said(reading.unreadable)
    assert reading.was_missed("data/a")


@pytest.mark.parametrize("container", ["tar.gz", "tar.bz2", "zip", "7z"])
def test_an_archive_may_expand_by_the_ratio_or_to_the_size(tmp_path, container):
    path = write_bag(tmp_path, "bag", BAG, container)
    assert_valid(read_bag(path, config=limited(expansion=2, unpacked_size=2_000_000)), BAG)
    assert_valid(read_bag(path, config=limited(expansion=10_000, unpacked_size=1)), BAG)
    tight = limited(expansion=2, unpacked_size=500_000)
    assert "limits.expansion" in said(read_bag(path, config=tight).faults)
    assert "limits.expansion" in said(read_stream([path.read_bytes()], "bag", config=tight).faults)


def test_a_member_that_claims_a_petabyte_is_refused_before_it_is_read(tmp_path):
    header = tarfile.TarInfo("bag/data/bomb")
    header.size = 10**15
    (tmp_path / "bomb.tar").write_bytes(header.tobuf(tarfile.GNU_FORMAT))
    assert "limits.expansion" in said(read_bag(tmp_path / "bomb.tar").faults)


def test_endless_padding_is_refused():
    def endless():
        yield bz2.compress(tar_bytes(BAG))
        padding = bz2.compress(bytes(1_000_000))
        while True:
            yield padding

    reading = read_stream(endless(), "bomb", config=limited(unpacked_size=5_000_000))
    assert "limits.expansion" in said(reading.faults)


def test_the_limits_are_settings(tmp_path, monkeypatch):
    (tmp_path / "icat.toml").write_text('[limits]\ntag_file_size = "2 kB"\n[reading]\nworkers = 3')
    monkeypatch.setenv("ICAT_LIMITS_FILES", "7")
    config = ReadingConfig.load(Home(tmp_path))
    assert (config.limits.tag_file_size, config.limits.files, config.workers) == (2000, 7, 3)
    monkeypatch.setenv("ICAT_LIMITS_FILES", "0")
    with pytest.raises(UsageError, match="ICAT_LIMITS_FILES"):
        ReadingConfig.load(Home(tmp_path))
