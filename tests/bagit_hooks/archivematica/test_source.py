"""Where the bytes come from, and what each way of failing to get them is called."""

import shutil
import stat
from types import SimpleNamespace

import pytest

from bagit_hooks.archivematica import source
from bagit_hooks.archivematica.source import spooled
from bagit_hooks.stores.backends import backend_for
from tests.bagit_hooks.archivematica.site import results
from tests.support.aips import aip, new_uuid, write_aip
from tests.support.bags import rot_container
from tests.support.storage_service import LOCATION, Reply, quads


def on_download(service, reply):
    service.interfere = lambda _, path: reply if path.endswith("/download/") else None


def test_a_mounted_store_is_read_in_place(site, service, samples):
    site.use_mount()
    for sample in samples.nine:
        site.put_in_mount(sample.content, sample.uuid)
    uuids = site.enrol(*samples.nine)

    assert results(site.audit()) == dict.fromkeys(uuids, "ok")
    assert service.downloads() == []


def test_encrypted_packages_are_downloaded_even_from_a_mounted_store(site, service, samples):
    site.use_mount()
    for plain, stored in samples.encrypted:
        site.put_in_mount(stored, plain.uuid)
        service.store(plain.content, plain.pointer, name=stored.name, encrypted=True)
    uuids = [plain.uuid for plain, _ in samples.encrypted]

    assert results(site.sync()["packages"]) == dict.fromkeys(uuids, "registered")
    assert service.downloads() == uuids
    assert results(site.audit()) == dict.fromkeys(uuids, "ok")
    assert not list(site.spool.iterdir())


@pytest.fixture
def mounted(site, built):
    """A 7z in a mounted store, which the service goes on sending intact whatever happens there."""
    site.use_mount()
    before, _ = built.tampered[1]
    path = site.put_in_mount(before.content, before.uuid)
    [uuid] = site.enrol(before)
    return SimpleNamespace(uuid=uuid, path=path)


@pytest.mark.parametrize("encrypted", [False, True])
def test_the_service_cannot_cover_for_a_changed_or_lost_file_in_a_mount(
    site, service, built, mounted, encrypted
):
    service.packages[mounted.uuid].record["encrypted"] = encrypted
    shutil.copyfile(built.tampered[1][1].content, mounted.path)
    assert results(site.audit(code=1)) == {mounted.uuid: "damaged"}

    mounted.path.unlink()
    assert results(site.audit(code=1)) == {mounted.uuid: "missing"}


@pytest.mark.parametrize("is_mounted", [False, True])
def test_rot_in_an_archives_header_is_damage_even_after_a_reingest(
    site, service, tmp_path, is_mounted
):
    uuid = new_uuid("rotting")
    archive = write_aip(tmp_path / "aips", uuid, aip(uuid), "tar.gz")
    service.store(archive, misc_attributes={"reingest_pipeline": None})
    if is_mounted:
        site.use_mount()
        archive = site.put_in_mount(archive, uuid)
    site.sync()
    rot_container(archive)

    found = site.audit(code=1)[uuid]
    assert (found["result"], bool(found["changed_archive"])) == ("damaged", True)


def test_with_downloads_off_the_service_cannot_lead_away_from_the_mounts(site, service, mounted):
    site.use_mount("download = false")
    service.move(mounted.uuid, "/somewhere/else")

    assert "downloads are off" in site.audit(code=3)[mounted.uuid]["cause"]
    assert service.downloads() == []


def test_an_unmounted_store_is_no_loss(site, mounted):
    shutil.rmtree(site.mount)
    site.mount.mkdir()

    assert "is absent or empty" in site.audit(code=3)[mounted.uuid]["cause"]


def test_a_package_on_the_move_is_no_loss(site, service, mounted):
    mounted.path.unlink()
    service.packages[mounted.uuid].record["status"] = "MOVING"

    assert "is moving" in site.audit(code=3)[mounted.uuid]["cause"]


@pytest.mark.parametrize("path", ["{own}/../../other.7z", "other.7z", "{own}/a\0.7z"])
def test_the_service_cannot_have_another_file_read(site, service, mounted, path):
    shutil.copyfile(mounted.path, site.mount / "other.7z")
    record = service.packages[mounted.uuid].record
    record["current_full_path"] = f"{LOCATION}/{path.format(own=quads(mounted.uuid))}"

    assert "not a path of its own" in site.audit(code=3)[mounted.uuid]["cause"]


def test_an_offline_package_is_named_as_such(site, service, samples):
    [enrolled] = site.enrol(samples.nine[0])
    [new] = site.store(samples.nine[1])
    for package in service.packages.values():
        package.is_offline = True

    assert "The package is offline" in site.audit(code=3)[enrolled]["cause"]
    [unread] = [package for package in site.sync(code=3)["packages"] if package["id"] == new]
    assert (unread["result"], unread["errors"][0][:22]) == ("unchecked", "The package is offline")


def test_asking_for_a_package_on_tape_mails_nobody(site, service, built):
    [uuid] = site.enrol(built.nine[0], misc_attributes={"arkivum_identifier": "1"})
    service.packages[uuid].is_offline = True

    assert "offline" in site.audit(code=3)[uuid]["cause"]
    assert service.mails == 0


def test_a_wrong_key_is_named_and_never_shown(site, built, monkeypatch):
    [uuid] = site.enrol(built.nine[0])
    monkeypatch.setenv("ICAT_ARCHIVEMATICA_API_KEY", "not-the-key")

    done = site.run("archivematica", "sync")
    assert done.code == 2
    assert "refused the API key of the user icat" in done.err
    cause = site.audit(code=3)[uuid]["cause"]
    assert "refused the API key" in cause
    assert "not-the-key" not in done.out + done.err + cause


def test_a_stopped_service_is_named(site, service, built):
    [uuid] = site.enrol(built.nine[0])
    service.stop()

    for message in (site.sync(code=3)["error"], site.audit(code=3)[uuid]["cause"]):
        assert f"The Storage Service at {service.url} cannot be reached" in message
        assert "refused" in message
    service.start()
    assert results(site.audit()) == {uuid: "ok"}


def test_a_server_that_is_not_the_service_loses_no_package(site, service, built):
    [uuid] = site.enrol(built.nine[0])
    service.interfere = lambda *_: Reply(404)

    assert "archivematica.url" in site.audit(code=3)[uuid]["cause"]


def test_lost_bytes_cannot_be_told_from_a_fault_and_the_message_says_so(site, service, built):
    [uuid] = site.enrol(built.nine[0])
    service.packages[uuid].content = None

    assert "bytes are gone" in site.audit(code=3)[uuid]["cause"]


@pytest.mark.parametrize("has_length", [True, False])
@pytest.mark.parametrize("number", [1, 6], ids=["7z", "tar.gz"])
def test_a_download_cut_short_is_not_damage(site, service, built, number, has_length):
    [uuid] = site.enrol(built.nine[number])
    whole = built.nine[number].content.read_bytes()
    for cut_at in (0, 3, len(whole) // 2, len(whole) - 1):
        on_download(service, Reply(200, whole, "application/x-tar", {}, cut_at, has_length))
        assert "cut short" in site.audit(code=3)[uuid]["cause"]
    assert not list(site.spool.glob("*"))


def test_a_login_page_is_not_damage(site, service, built):
    [uuid] = site.enrol(built.nine[1])
    on_download(service, Reply(200, b"<html>Please sign in.</html>"))

    assert "a web page" in site.audit(code=3)[uuid]["cause"]


def test_space_is_checked_before_spooling_and_a_tar_needs_none(site, service, built, monkeypatch):
    packed, streamed = site.enrol(built.nine[1], built.nine[6])
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))

    audited = site.audit(code=3)
    assert results(audited) == {packed: "unchecked", streamed: "ok"}
    assert f"free space in {site.spool}" in audited[packed]["cause"]


def test_the_spool_is_private_counted_once_and_removed_when_the_read_fails(site, built):
    [uuid] = site.store(built.nine[1])
    counts, modes = [], []

    def read():
        with source.fetch(site.home, uuid, counts.append) as fetched:
            modes.append(stat.S_IMODE(fetched.content.stat().st_mode))
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        read()
    assert (modes, sum(counts)) == ([0o600], built.nine[1].content.stat().st_size)
    assert not list(site.spool.iterdir())


def test_what_a_killed_process_left_is_removed_but_not_a_download_in_use(tmp_path):
    (tmp_path / "icat-download-left").write_bytes(b"7z")
    (tmp_path / "other").write_bytes(b"7z")

    with spooled(tmp_path, [b"one"], 3) as one, spooled(tmp_path, [b"two"], 3) as two:
        assert set(tmp_path.iterdir()) == {one, two, tmp_path / "other"}


def test_a_download_whose_file_another_removes_at_its_end_is_no_failure(tmp_path):
    with spooled(tmp_path, [b"one"], 3) as one:
        assert one.read_bytes() == b"one"
        one.unlink()


def test_a_package_in_a_mount_is_the_same_stored_thing_as_its_path(site, mounted):
    place, [path] = f"archivematica:{mounted.uuid}", site.mount.glob("*/" * 8 + "*")
    as_path = backend_for(str(path)).identity(site.home, str(path))
    assert backend_for(place).identity(site.home, place) == as_path

    site.configure("")
    assert backend_for(place).identity(site.home, place) == place
