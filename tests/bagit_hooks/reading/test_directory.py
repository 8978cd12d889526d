import errno
import os
import sys
import threading

import pytest

from bagit_hooks.reading import UnreadableError, directory, read_bag, spill
from icat_plugin.base.errors import InconclusiveError
from tests.bagit_hooks.reading.checks import assert_holds, assert_valid, paths, said, with_workers
from tests.support.bags import make_bag, payload, random_bytes, write_bag

BAG = make_bag(payload("a", "sub/b", "sub/deep/c"))
MANY = make_bag(
    payload(*(f"box{number % 7}/{number}" for number in range(900)))
    | {f"data/large{number}": random_bytes(300_000 + number) for number in range(9)},
    algorithms=("md5", "sha256"),
)


@pytest.fixture
def bag(tmp_path):
    return write_bag(tmp_path, "bag", BAG)


@pytest.fixture(scope="module")
def many(tmp_path_factory):
    return write_bag(tmp_path_factory.mktemp("many"), "bag", MANY)


@pytest.fixture
def helper_batches(monkeypatch):
    """Helpers start at once. This lists the batches that they answered."""
    batches, ask = [], directory.Helpers._ask

    def recording(process, batch):
        reply = ask(process, batch)
        batches.append(batch)
        return reply

    monkeypatch.setattr(directory, "_FILES_BEFORE_HELPERS", 0)
    monkeypatch.setattr(directory.Helpers, "_ask", staticmethod(recording))
    return batches


def refuse_to_open(monkeypatch, name, code):
    """Permissions would not stop a test that runs as root."""
    real = os.open

    def refusing(path, *arguments, **options):
        if os.path.basename(os.fsdecode(path)) == name:
            raise OSError(code, os.strerror(code))
        return real(path, *arguments, **options)

    monkeypatch.setattr(os, "open", refusing)


@pytest.mark.parametrize("count", [1, 3])
def test_any_number_of_workers_gives_the_same_and_reports_in_the_callers_thread(
    many, helper_batches, count
):
    reports = []

    def progress(size):
        reports.append((threading.current_thread(), size))

    assert_valid(read_bag(many, progress=progress, config=with_workers(count)), MANY)
    assert bool(helper_batches) == (count > 1)
    assert {thread for thread, _ in reports} == {threading.current_thread()}
    assert sum(size for _, size in reports) == sum(map(len, MANY.values()))


def test_helpers_import_nothing_from_the_working_directory(
    many, helper_batches, tmp_path, monkeypatch
):
    (tmp_path / "hashlib.py").write_text("raise SystemExit(1)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert_valid(read_bag(many, config=with_workers(2)), MANY)
    assert helper_batches


def test_the_read_goes_on_when_helpers_die(many, helper_batches, tmp_path, monkeypatch):
    (tmp_path / "python").write_text("#!/bin/sh\nexit 1\n")
    (tmp_path / "python").chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    assert_valid(read_bag(many, config=with_workers(2)), MANY)
    assert not helper_batches


def test_cancelling_ends_every_thread_and_closes_every_file(many, helper_batches):
    def cancel(_count):
        if helper_batches:
            raise InterruptedError

    threads, files = set(threading.enumerate()), set(os.listdir("/dev/fd"))
    with pytest.raises(InterruptedError):
        read_bag(many, progress=cancel, config=with_workers(3))
    assert set(threading.enumerate()) <= threads
    assert set(os.listdir("/dev/fd")) <= files


@pytest.mark.parametrize("container", ["directory", "tar"])
def test_lists_that_spill_to_disk_give_the_same(tmp_path, monkeypatch, container):
    monkeypatch.setattr(spill, "RUN_BYTES", 5000)
    monkeypatch.setattr(spill, "_SPOOL_MEMORY", 100)
    tree = MANY | {"data/box1/8": b"This is box1/9.\n"}
    reading = read_bag(write_bag(tmp_path, "bag", tree, container))
    assert paths(reading.faults) == ["data/box1/8"]
    assert len(reading.files) == len(tree)
    assert_holds(reading, tree)


def test_a_full_temporary_folder_is_inconclusive(bag, monkeypatch):
    def full(**_options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(spill, "_SPOOL_MEMORY", 1)
    monkeypatch.setattr("tempfile.TemporaryFile", full)
    with pytest.raises(InconclusiveError, match="TMPDIR"):
        read_bag(bag)


@pytest.mark.parametrize("moved", ["data/a", "data/sub", "data", "manifest-sha256.txt"])
def test_a_link_is_not_followed_even_to_the_right_content(bag, moved):
    (bag / moved).symlink_to((bag / moved).rename(bag.parent / "outside"))
    reading = read_bag(bag)
    assert str(reading.faults[0]).startswith(f"{moved} is a symbolic link")
    assert not [path for path in paths(reading.files) if path.startswith(moved)]


def test_a_link_swapped_in_after_the_listing_is_not_followed(bag, monkeypatch):
    hash_small_files = directory.hash_small_files

    def swapping(*arguments):
        (bag / "data/sub").symlink_to((bag / "data/sub").rename(bag.parent / "outside"))
        return hash_small_files(*arguments)

    monkeypatch.setattr(directory, "hash_small_files", swapping)
    assert paths(read_bag(bag).unreadable) == ["data/sub/b", "data/sub/deep/c"]


def test_the_path_of_the_bag_may_itself_be_a_link(bag):
    (bag.parent / "link").symlink_to(bag)
    assert_valid(read_bag(bag.parent / "link"), BAG)


@pytest.mark.parametrize("name", ["data/pipe", "fetch.txt"])
def test_a_pipe_is_refused_without_blocking_and_an_audit_goes_on(bag, name):
    os.mkfifo(bag / name)
    assert said(read_bag(bag).faults) == f"{name} is a named pipe, not a file."
    audit = read_bag(bag, validate=False)
    assert (paths(audit.irregular), audit.faults) == ([name], [])
    assert_holds(audit, BAG)


@pytest.mark.parametrize("code", [errno.EACCES, errno.EIO])
@pytest.mark.parametrize("path", ["data/a", "data/sub", "bagit.txt", "manifest-sha256.txt"])
def test_what_cannot_be_read_is_no_fault(bag, monkeypatch, path, code):
    refuse_to_open(monkeypatch, os.path.basename(path), code)
    reading = read_bag(bag)
    assert reading.faults == []
    assert said(reading.unreadable) == f"{path} could not be read: {os.strerror(code)}."
    assert set(filter(reading.was_missed, BAG)) == BAG.keys() - set(paths(reading.files))


def test_an_unreadable_file_does_not_hide_damage_elsewhere(bag, monkeypatch):
    (bag / "data/sub/b").unlink()
    refuse_to_open(monkeypatch, "a", errno.EACCES)
    assert paths(read_bag(bag).faults) == ["data/sub/b"]


def test_a_bag_that_cannot_be_opened_raises(bag, monkeypatch):
    refuse_to_open(monkeypatch, "bag", errno.EACCES)
    with pytest.raises(UnreadableError, match="Permission denied"):
        read_bag(bag)


@pytest.mark.parametrize("mode", ["r+b", "ab", "wb"])
def test_a_file_written_to_during_the_read_could_not_be_read(tmp_path, monkeypatch, mode):
    bag = write_bag(tmp_path, "bag", make_bag({"data/reel": bytes(3_000_000)}))
    os.utime(bag / "data/reel", (0, 0))
    read = os.read

    def read_and_write(descriptor, count):
        data = read(descriptor, count)
        if data.startswith(bytes(100)):
            with (bag / "data/reel").open(mode) as file:
                file.write(data)
        return data

    monkeypatch.setattr(os, "read", read_and_write)
    reading = read_bag(bag)
    assert reading.faults == []
    assert said(reading.unreadable) == "data/reel could not be read: it changed during the read."
