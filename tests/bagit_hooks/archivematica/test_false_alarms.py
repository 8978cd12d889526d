"""What the real service does to intact packages, each beside tampering of the same shape."""

import io
import tarfile

import pytest

from tests.bagit_hooks.archivematica.site import results
from tests.support.aips import (
    HELLO,
    METADATA,
    OBJECTS,
    aip,
    new_uuid,
    reingested,
    tampered,
    with_stale_mets,
    write_aip,
)
from tests.support.storage_service import Reply

UUID = new_uuid("a")


@pytest.fixture
def cases(reference_data):
    return reference_data / "storage-service" / "cases"


def send(service, body):
    reply = Reply(200, body, "application/x-tar")
    service.interfere = lambda _, path: reply if path.endswith("/download/") else None


def outcome(package):
    return package["result"], package["cause_code"]


@pytest.mark.parametrize("container", ["directory", "7z", "tar.gz"])
def test_a_package_that_is_gone_from_s3_could_not_be_checked(site, service, tmp_path, container):
    service.store(write_aip(tmp_path, UUID, container=container))
    site.sync()
    new = service.store(write_aip(tmp_path, new_uuid("b"), container=container))
    service.lose_from_s3(UUID)
    service.lose_from_s3(new)

    assert outcome(site.audit(code=3)[UUID]) == ("unchecked", "download-empty")
    assert results(site.sync(code=3)["packages"])[new] == "unchecked"
    assert "--as-found" not in site.run("accept", UUID, "--reason", "No.").out


@pytest.mark.parametrize(("container", "is_mounted"), [("7z", False), ("tar.gz", True)])
def test_a_stored_archive_that_was_emptied_is_damaged(
    site, service, tmp_path, container, is_mounted
):
    archive = write_aip(tmp_path, UUID, container=container)
    service.store(archive)
    if is_mounted:
        site.use_mount()
        archive = site.put_in_mount(archive, UUID)
    site.sync()
    archive.write_bytes(b"")

    assert results(site.audit(code=1)) == {UUID: "damaged"}


def tar_of(bag, first):
    """A tar with these files first, as a folder's own order may have it."""
    output = io.BytesIO()
    paths = sorted(path for path in bag.rglob("*") if path.is_file())
    with tarfile.open(fileobj=output, mode="w", format=tarfile.GNU_FORMAT) as tar:
        for path in dict.fromkeys([*(bag / name for name in first), *paths]):
            tar.add(path, path.relative_to(bag.parent))
        end = tar.offset
    return output.getvalue()[:end]


INNER_BAG = "data/logs/transfers/one/logs/BagIt/bagit.txt"


@pytest.mark.parametrize("first", ["bagit.txt", "bag-info.txt", INNER_BAG])
def test_no_cut_in_a_generated_tar_is_damage(site, service, tmp_path, first):
    bag = write_aip(tmp_path, UUID, aip(UUID, OBJECTS | {INNER_BAG: b"BagIt-Version: 0.97\n"}))
    service.store(bag)
    site.sync()
    whole = tar_of(bag, [first])

    for cut in (1, 511, 512, 600, 1024, 1100, 2048, 2100, len(whole) // 2, len(whole)):
        send(service, whole[:cut])
        assert outcome(site.audit(code=3)[UUID]) == ("unchecked", "download-incomplete"), cut


def test_a_partial_tar_is_neither_registered_nor_accepted(site, service, tmp_path):
    service.store(write_aip(tmp_path, UUID))
    service.packages[UUID].tar_room = 7000
    [unread] = site.sync(code=3)["packages"]
    assert (unread["result"], "incomplete" in unread["errors"][0]) == ("unchecked", True)

    service.packages[UUID].tar_room = None
    site.sync()
    service.packages[UUID].tar_room = 7000
    assert site.run("accept", UUID, "--as-found", "--reason", "No.").code == 3


def test_a_file_that_differs_before_the_cut_is_damage(site, service, tmp_path):
    service.store(write_aip(tmp_path, UUID))
    site.sync()
    send(service, tar_of(write_aip(tmp_path, UUID, tampered(UUID)), [HELLO])[:2100])

    found = site.audit(code=1)[UUID]
    assert (found["result"], found["changed"], found["missing"]) == ("damaged", [HELLO], [])
    assert "not every file was checked" in found["cause"]


def test_a_stored_tar_that_is_cut_is_damaged(site, service, tmp_path):
    archive = write_aip(tmp_path, UUID, container="tar")
    service.store(archive)
    site.sync()
    archive.write_bytes(archive.read_bytes()[:3000])

    assert results(site.audit(code=1)) == {UUID: "damaged"}


def test_the_real_services_partial_tar_could_not_be_checked(site, service, tmp_path, cases):
    uuid = service.store(write_aip(tmp_path, "d1e067e2-ab32-4858-9186-4fad0bf55205"))
    send(service, (cases / "download-cut-at-102400.tar").read_bytes())

    assert results(site.sync(code=3)["packages"]) == {uuid: "unchecked"}


def test_a_metadata_file_with_its_old_digest_gets_a_warning_and_is_protected(
    site, service, tmp_path
):
    bag = write_aip(tmp_path, UUID, with_stale_mets(UUID))
    service.store(bag)

    [package] = site.sync()["packages"]
    assert (package["marks"], METADATA in package["warnings"][0]) == ([], True)
    (bag / METADATA).write_bytes(b"Bad title.")
    assert site.audit(code=1)[UUID]["changed"] == [METADATA]


def test_the_real_services_metadata_reingest_gets_no_mark(site, service, cases):
    service.store(next(cases.glob("md-*.7z")))

    [package] = site.sync()["packages"]
    assert (package["marks"], METADATA in package["warnings"][0]) == ([], True)


@pytest.mark.parametrize(
    ("path", "use"), [(HELLO, "original"), (METADATA, "original"), (HELLO, "metadata")]
)
def test_any_other_file_with_another_digest_is_still_marked(site, service, tmp_path, path, use):
    service.store(write_aip(tmp_path, UUID, with_stale_mets(UUID, path, use)))

    [package] = site.sync(code=1)["packages"]
    assert [mark["kind"] for mark in package["marks"]] == ["mets"]


def test_the_start_of_a_reingest_awaits_review(site, service, tmp_path):
    service.store(write_aip(tmp_path, UUID))
    site.sync()
    service.start_reingest(UUID)

    [fault] = site.sync(code=1)["faults"]
    assert outcome(fault) == ("review", "reingest-started")
    assert "icat accept" not in site.run("archivematica", "sync").out


@pytest.mark.parametrize("path", [HELLO, "data/processingMCP.xml", "other.xml"])
def test_the_start_of_a_reingest_excuses_no_other_file(site, service, tmp_path, path):
    bag = write_aip(tmp_path, UUID)
    service.store(bag)
    site.sync()
    service.start_reingest(UUID)
    (bag / path).write_bytes(b"Hullo.\n")

    assert results(site.audit(code=1)) == {UUID: "damaged"}


def test_a_processing_file_is_damage_if_the_service_reports_no_reingest(site, service, tmp_path):
    bag = write_aip(tmp_path, UUID)
    service.store(bag)
    site.sync()
    (bag / "processingMCP.xml").write_bytes(b"<processingMCP/>")

    assert results(site.audit(code=1)) == {UUID: "damaged"}


def test_a_reingest_whose_mets_cannot_be_fetched_is_not_offered_for_acceptance(
    site, service, tmp_path
):
    service.store(write_aip(tmp_path, UUID, container="tar.gz"))
    site.sync()
    service.reingest(write_aip(tmp_path, UUID, reingested(UUID), "tar.bz2"))
    service.packages[UUID].can_extract = False

    shown = site.run("archivematica", "sync").out
    assert "Caution: its METS file could not be fetched" in shown
    assert "icat accept" not in shown
