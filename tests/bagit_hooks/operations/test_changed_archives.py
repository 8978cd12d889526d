"""An archive file that changes while the bag's files in it do not."""

import hashlib
import shutil

import pytest
from msgspec.structs import replace

from bagit_hooks.operations.session import Session
from tests.bagit_hooks.helpers import bag_of, by_place, only, results
from tests.support.bags import rot_container, write_bag


def states(output):
    return {place: package["result"] for place, package in by_place(output).items()}


@pytest.fixture
def copies(icat, store):
    """One package, packed in two ways."""
    places = [write_bag(store, "a", container=container) for container in ("tar.gz", "zip")]
    for place in places:
        icat("register", place)
    return places


@pytest.mark.parametrize("container", ["tar.gz", "zip", "tar"])
def test_rot_outside_the_files_is_damage_until_the_archive_is_restored(icat, store, container):
    archive = write_bag(store, "a", container=container)
    sound = archive.read_bytes()
    icat("register", archive)
    rot_container(archive)

    for options in ([], ["--deep"]):
        found = only(icat("audit", *options, code=1))
        assert (found["result"], found["counts"]) == ("damaged", {})
        assert found["changed_archive"] == hashlib.sha256(archive.read_bytes()).hexdigest()
        assert "files in it still match" in found["cause"]
    archive.write_bytes(sound)
    assert only(icat("audit"))["changed_archive"] == ""


@pytest.mark.parametrize("container", ["zip", "directory"])
def test_a_repacked_archive_is_damaged_until_it_is_accepted(icat, store, container):
    archive = write_bag(store, "a", container="tar.gz")
    icat("register", archive)
    archive.unlink()
    write_bag(store, "a", container=container).replace(archive)

    assert results(icat("audit", code=1)) == {"a": "damaged"}
    assert results(icat("accept", "a", "--reason", "Repacked")) == {"a": "accepted"}
    assert only(icat("audit"))["warnings"] == []


@pytest.mark.parametrize("first", ["directory", "tar.gz"])
def test_a_copy_that_is_packed_another_way_has_its_own_digest(icat, store, first):
    original, copy = write_bag(store, "a", container=first), write_bag(store, "a", container="zip")
    icat("register", original)
    icat("register", copy)
    assert [one["warnings"] for one in icat("audit")["packages"]] == [[], []]
    rot_container(copy)

    assert states(icat("audit", code=1)) == {original: "ok", copy: "damaged"}
    assert f"An intact copy is at {original}" in icat("audit", code=1, text=True)


def test_a_copy_may_be_restored_from_the_registered_archive(icat, copies):
    shutil.copyfile(*copies)
    assert icat("audit")["totals"] == {"ok": 2}


def test_accepting_one_copy_does_not_excuse_another(icat, copies):
    first, second = copies
    rot_container(first)
    rot_container(second)
    icat("accept", "a", "--at", first, "--reason", "Repacked")
    assert states(icat("audit", code=1)) == {first: "ok", second: "damaged"}

    icat("accept", "a", "--reason", "Repacked too")
    assert icat("audit")["totals"] == {"ok": 2}
    rot_container(first, bit=2)
    assert states(icat("audit", code=1)) == {first: "damaged", second: "ok"}


def test_a_copy_is_still_guarded_after_other_files_were_accepted(icat, store, copies):
    first, second = copies
    write_bag(store, "a", bag_of("new"), "tar.gz")
    icat("accept", "a", "--at", first, "--reason", "Scanned again")
    shutil.copyfile(first, second)
    icat("audit")
    second.write_bytes(first.read_bytes()[:4] + b"rot!" + first.read_bytes()[8:])
    assert states(icat("audit", code=1)) == {first: "ok", second: "damaged"}


def test_a_review_covers_the_archive_of_every_copy(icat, copies):
    for copy in copies:
        rot_container(copy)
    code = only(icat("accept", "a", "--dry-run", code=1))["code"]
    rot_container(copies[1], bit=2)
    refused = icat("accept", "a", "--reviewed", code, "--reason", "Repacked", code=1)
    assert results(refused) == {"a": "refused"}


def test_no_other_command_passes_the_rot(icat, store):
    archive = write_bag(store, "a", container="zip")
    icat("register", archive)
    rot_container(archive)

    assert results(icat("register", archive, code=1)) == {"a": "refused"}
    assert results(icat("rehash", "--algorithm", "sha512", code=1)) == {"a": "refused"}
    moved = archive.rename(store / "b.zip")
    assert results(icat("move", archive, moved, code=1)) == {"a": "refused"}


def test_a_copy_takes_its_digest_along_when_it_moves(icat, store, copies):
    moved = copies[1].rename(store / "b.zip")
    icat("move", copies[1], moved)
    icat("audit")
    rot_container(moved)
    assert states(icat("audit", code=1))[moved] == "damaged"


def test_a_copy_that_release_0_1_recorded_with_no_digest_keeps_its_result(icat, store, monkeypatch):
    icat("register", write_bag(store, "a", container="tar.gz"))
    copy, record = write_bag(store, "a", container="zip"), Session.record
    with monkeypatch.context() as older:
        older.setattr(Session, "record", lambda s, p, e: record(s, p, replace(e, archive="")))
        icat("register", copy)
    rot_container(copy)

    assert "No digest of this archive" in by_place(icat("audit"))[copy]["warnings"][0]
    icat("accept", "a", "--reason", "To record the digest")
    assert [one["warnings"] for one in icat("audit")["packages"]] == [[], []]
    rot_container(copy)
    assert states(icat("audit", code=1))[copy] == "damaged"
