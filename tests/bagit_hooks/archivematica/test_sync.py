"""Enrolment, and what sync catches that no callback announces."""

import json

import httpx
import pytest

from bagit_hooks.archivematica.notes import notes_folder
from bagit_hooks.operations.register import Candidate, register
from bagit_hooks.operations.sync import sync
from bagit_hooks.packages.holdings import Holdings
from icat_plugin.origin import Origin
from tests.bagit_hooks.archivematica.samples import Sample, replica_of
from tests.bagit_hooks.archivematica.site import by_uuid, results
from tests.support.aips import HELLO, OBJECTS, aip, new_uuid, reingested, tampered, write_aip
from tests.support.storage_service import KEY, USER


def catalog_bytes(site):
    return {path: path.read_bytes() for path in site.home.catalog.rglob("*") if path.is_file()}


def test_nine_packages_are_registered_through_the_api_and_a_second_run_changes_nothing(
    site, service, samples
):
    uuids = site.store(*samples.nine[:-1]) + site.store(samples.nine[-1], package_type="AIC")
    assert len(uuids) == 9

    first = site.sync()
    assert [(p["id"], p["result"], p["marks"]) for p in first["packages"]] == [
        (uuid, "registered", []) for uuid in uuids
    ]
    assert service.downloads() == uuids
    before = catalog_bytes(site)

    second = site.sync()
    assert results(second["packages"]) == dict.fromkeys(uuids, "unchanged")
    assert (second["token"], catalog_bytes(site)) == (first["token"], before)
    assert service.downloads() == uuids

    audited = site.audit()
    assert results(audited) == dict.fromkeys(uuids, "ok")
    assert not any(package["warnings"] for package in audited.values())
    assert not list(site.spool.iterdir())


def test_the_tampered_pair_is_caught_though_the_service_calls_both_intact(site, service, samples):
    uuids = site.enrol(*(before for before, _ in samples.tampered))
    site.store(*(after for _, after in samples.tampered))
    for uuid in uuids:
        address = f"{service.url}/api/v2/file/{uuid}/check_fixity/"
        said = httpx.get(
            address, headers={"Authorization": f"ApiKey {USER}:{KEY}"}, trust_env=False
        )
        assert said.json()["success"] is True

    audited = site.audit(code=1)
    assert results(audited) == dict.fromkeys(uuids, "damaged")
    assert len(audited) == 2
    assert all(HELLO in package["changed"] for package in audited.values())


def test_enrolling_the_tampered_pair_afresh_flags_the_file_from_the_mets_alone(site, samples):
    site.store(*(Sample(after.content, None) for _, after in samples.tampered))

    packages = site.sync(code=1)["packages"]
    assert [package["result"] for package in packages] == ["registered", "registered"]
    for package in packages:
        [error] = package["errors"]
        assert error.startswith(f"{HELLO} has the sha256 ")
        assert "the METS file says" in error
    for package in [*site.sync()["packages"], *site.audit().values()]:
        assert [(mark["kind"], HELLO in mark["detail"]) for mark in package["marks"]] == [
            ("mets", True)
        ]


def test_a_reingest_awaits_review_with_its_replicas_until_accepted(
    site, service, samples, tmp_path
):
    uuids = site.store(*(before for before, _ in samples.reingested))
    [old] = site.store(replica_of(samples.reingested[0][0], tmp_path / "old"), master=uuids[0])
    site.sync()
    for _, after in samples.reingested:
        service.reingest(after.content, after.pointer)
    [new] = site.store(replica_of(samples.reingested[0][1], tmp_path / "new"), master=uuids[0])

    awaiting = dict.fromkeys([*uuids, old], "review")
    for _ in range(2):
        report = site.sync(code=1)
        assert results(report["faults"]) == awaiting
        assert new not in by_uuid(report["packages"])
    assert "Caution" not in json.dumps(report)
    audited = site.audit(code=1)
    assert results(audited) == awaiting
    assert all(f"data/METS.{uuid}.xml" in audited[uuid]["changed"] for uuid in uuids)
    assert (
        f"icat accept {' '.join(sorted(uuids))} --reason" in site.run("archivematica", "sync").out
    )

    site.accept(*uuids)
    assert results(site.sync()["packages"])[new] == "copy"
    audited = site.audit()
    assert results(audited) == dict.fromkeys([*uuids, new], "ok")
    assert not any(package["marks"] for package in audited.values())


@pytest.mark.parametrize("container", ["directory", "7z", "tar.gz"])
def test_review_shows_the_premis_events_that_speak_for_a_reingest(
    site, service, tmp_path, container
):
    uuid = service.store(write_aip(tmp_path, new_uuid("a"), container=container))
    site.sync()
    service.reingest(write_aip(tmp_path, uuid, reingested(uuid), container))

    shown = site.run("archivematica", "sync").out
    assert "reingestion of 3 files on 2026-11-30 (Archivematica-1.17)" in shown
    assert "untracked:  data/objects/metadata/metadata.csv" in shown


def test_an_old_reingest_does_not_excuse_later_damage(site, service, tmp_path):
    uuid = new_uuid("a")
    service.store(write_aip(tmp_path, uuid), misc_attributes={"reingest_pipeline": None})
    site.sync()
    write_aip(tmp_path, uuid, tampered(uuid))

    assert results(site.audit(code=1)) == {uuid: "damaged"}


def test_a_new_mets_file_is_damage_unless_the_service_reports_a_reingest(site, service, tmp_path):
    uuid = service.store(write_aip(tmp_path, new_uuid("a")))
    site.sync()
    service.store(write_aip(tmp_path, uuid, reingested(uuid)))

    assert results(site.sync(code=1)["faults"]) == {uuid: "damaged"}


def test_a_forged_reingest_gets_a_caution_and_is_not_offered_for_acceptance(
    site, service, tmp_path
):
    uuid = service.store(write_aip(tmp_path, new_uuid("a")))
    site.sync()
    service.reingest(write_aip(tmp_path, uuid, reingested(uuid, changes={HELLO: b"Hullo.\n"})))

    done = site.run("archivematica", "sync")
    assert done.code == 1
    assert f"Caution: a reingest does not alter objects, yet {HELLO} changed." in done.out
    assert "icat accept" not in done.out


def test_a_reingest_may_remove_a_derivative_but_not_an_original(site, service, tmp_path):
    uuid = new_uuid("a")
    extra = {f"data/objects/hello-{new_uuid('b')}.tif": b"II*", "data/objects/will.txt": b"To Ann."}
    service.store(write_aip(tmp_path, uuid, aip(uuid, OBJECTS | extra)))
    site.sync()
    service.reingest(write_aip(tmp_path, uuid, reingested(uuid)))

    cause = site.audit(code=1)[uuid]["cause"]
    assert cause.endswith("does not remove originals, yet data/objects/will.txt went missing.")


def test_events_are_not_taken_from_another_mets_than_the_one_audited(site, service, tmp_path):
    uuid = service.store(write_aip(tmp_path, new_uuid("a")))
    site.use_mount()
    site.put_in_mount(service.packages[uuid].content, uuid)
    site.sync()
    site.put_in_mount(write_aip(tmp_path / "real", uuid, reingested(uuid, "2001-01-01")), uuid)
    service.reingest(write_aip(tmp_path, uuid, reingested(uuid)))

    cause = site.audit(code=1)[uuid]["cause"]
    assert "is not the one in the package" in cause
    assert "reingestion" not in cause


def test_replicas_are_audited_against_their_masters_entries(site, service, samples):
    expected = {}
    for master, replica in samples.replicated:
        [uuid] = site.store(master)
        site.store(replica, master=uuid)
        # The list may well have a replica before its master.
        service.packages[uuid] = service.packages.pop(uuid)
        expected |= {uuid: (uuid, "registered"), replica.uuid: (uuid, "copy")}

    packages = by_uuid(site.sync()["packages"])
    assert {uuid: (p["id"], p["result"]) for uuid, p in packages.items()} == expected
    assert results(site.audit()) == dict.fromkeys(expected, "ok")

    service.packages[replica.uuid].content = samples.tampered[0][1].content
    assert results(site.audit(code=1)) == dict.fromkeys(expected, "ok") | {replica.uuid: "damaged"}


def test_a_replica_that_differs_from_its_master_is_refused(site, service, tmp_path):
    master = service.store(write_aip(tmp_path, new_uuid("master")))
    replica = service.store(
        write_aip(tmp_path, new_uuid("replica"), tampered(master)), master=master
    )

    packages = by_uuid(site.sync(code=1)["packages"])
    assert results(packages) == {master: "registered", replica: "refused"}
    assert f"{HELLO} is changed." in packages[replica]["errors"]


def test_a_move_is_followed(site, service, samples):
    sample = samples.nine[1]
    site.use_mount()
    old = site.put_in_mount(sample.content, sample.uuid)
    [uuid] = site.enrol(sample)
    old.unlink()
    service.move(uuid, "/var/archivematica/AIPsStore2")

    assert results(site.sync()["audited"]) == {uuid: "ok"}
    assert site.sync()["audited"] == []
    assert results(site.audit()) == {uuid: "ok"}


def test_a_deletion_awaits_review_with_its_replicas_until_accepted(site, service, samples):
    master, replica = samples.replicated[0]
    [kept, uuid] = site.store(samples.nine[0], master)
    site.enrol(replica, master=uuid)
    service.packages[uuid].record["status"] = "DEL_REQ"
    assert set(results(site.audit()).values()) == {"ok"}
    service.delete(uuid)

    awaiting = {uuid: "review", replica.uuid: "review"}
    assert results(site.sync(code=1)["faults"]) == awaiting
    audited = site.audit(code=1)
    assert results(audited) == awaiting | {kept: "ok"}
    assert "reports that the package was deleted" in audited[uuid]["cause"]

    site.accept(uuid)
    assert results(site.sync()["packages"]) == {kept: "unchanged"}
    assert results(site.audit()) == {kept: "ok"}


def test_a_deletion_is_not_accepted_as_a_change_of_tag_files(site, service, built):
    [uuid] = site.enrol(built.nine[0])
    service.delete(uuid)
    options = ("--store", "archivematica", "--tag-files-only", "--reason", "New contact.")

    assert site.run("accept", *options).code == 1
    assert results(site.audit(code=1)) == {uuid: "review"}


def test_a_deleted_replica_is_accepted_alone(site, service, built):
    master, replica = built.replicated[0]
    [uuid] = site.store(master)
    site.enrol(replica, master=uuid)
    service.delete(replica.uuid)

    assert results(site.sync(code=1)["faults"]) == {replica.uuid: "review"}
    site.accept(uuid)
    assert results(site.audit()) == {uuid: "ok"}


def test_a_package_that_has_vanished_from_the_list_is_missing(site, service, built):
    gone, kept = site.enrol(*built.nine[:2])
    del service.packages[gone]

    assert results(site.sync(code=1)["faults"]) == {gone: "missing"}
    assert results(site.audit(code=1)) == {gone: "missing", kept: "ok"}


def test_a_withdrawn_package_is_not_enrolled_again(site, service, built):
    [uuid] = site.enrol(built.nine[0])
    assert site.run("withdraw", uuid, "--reason", "Out of scope.").code == 0

    [package] = site.sync()["packages"]
    assert package["result"] == "unchanged"
    assert "still holds it" in package["warnings"][0]
    assert service.downloads() == [uuid]


def test_only_stored_aips_and_aics_are_enrolled(site, built):
    site.store(built.nine[0], package_type="DIP")
    site.store(built.nine[1], status="PENDING", stored_date=None)
    site.store(built.nine[2], status="DELETED")
    [asked] = site.store(built.nine[3], status="DEL_REQ")

    report = site.sync()
    assert results(report["packages"]) == {asked: "registered"}
    assert f"1 package, such as {built.nine[1].uuid} (PENDING)" in report["warnings"][-1]


def test_a_stopped_sync_goes_on_where_it_was_and_seals_all(site, service, built):
    uuids = site.store(*built.nine[:4])

    def stop_at_the_third(done, total, place):
        if place.endswith(uuids[2]):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sync(site.home, who="a test", progress=stop_at_the_third)

    report = site.sync()
    assert list(results(report["packages"]).values()) == ["unchanged"] * 2 + ["registered"] * 2
    assert (report["pending"], service.downloads()) == (0, uuids)


def test_a_change_that_could_not_be_checked_is_met_again(site, service, built):
    before, after = built.reingested[0]
    [uuid] = site.enrol(before)
    service.reingest(after.content, after.pointer)
    service.packages[uuid].is_offline = True
    assert results(site.sync(code=3)["faults"]) == {uuid: "unchecked"}

    service.packages[uuid].is_offline = False
    assert results(site.sync(code=1)["faults"]) == {uuid: "review"}


@pytest.mark.parametrize("notes", [None, b"", b"\xff{", b'{"seen": 3}'])
def test_lost_or_spoilt_notes_hide_no_reingest(site, service, built, notes):
    before, after = built.reingested[1]
    [uuid] = site.enrol(before)
    service.reingest(after.content)
    path = notes_folder(site.home) / "sync.json"
    path.unlink() if notes is None else path.write_bytes(notes)

    assert results(site.sync(code=1)["faults"]) == {uuid: "review"}


def test_a_spoilt_ledger_hides_no_deletion(site, service, built):
    [uuid] = site.enrol(built.nine[0])
    service.delete(uuid)
    (site.home.path / "audit" / "ledger.sqlite").write_bytes(b"not a database" * 100)

    assert results(site.sync(code=1)["faults"]) == {uuid: "review"}


def test_notes_of_a_later_release_are_refused(site):
    site.sync()
    (notes_folder(site.home) / "sync.json").write_text('{"version": 2, "seen": []}')

    assert "format version 2" in site.sync(code=2)["error"]


def test_two_syncs_do_not_overlap(site):
    site.sync()
    with site.home.files.lock(notes_folder(site.home) / "sync.lock"):
        assert site.sync(code=3)["error"] == "Another sync is under way."


def test_notes_from_a_later_release_are_refused_and_kept(site, built):
    site.enrol(built.nine[0])
    notes = notes_folder(site.home) / "sync.json"
    notes.write_text('{"version": 2}')

    assert "Upgrade" in site.sync(code=2)["hint"]
    assert notes.read_text() == '{"version": 2}'


def names(site):
    with Origin.open(site.home) as origin:
        return [package.name for package in Holdings(origin)]


def test_each_aip_gets_its_name(site, built):
    site.enrol(built.nine[0], built.nine[1], built.nine[5])

    assert names(site) == ["letters"] * 3


def test_an_aip_that_was_registered_with_no_name_gets_it_once_and_unread(site, service, built):
    [uuid] = site.store(built.nine[1])
    register(site.home, [Candidate(f"archivematica:{uuid}", uuid)], who="a test")
    assert names(site) == [uuid]

    named = site.sync()
    assert (names(site), named["pending"], service.downloads()) == (["letters"], 0, [uuid])
    assert site.sync()["token"] == named["token"]
