"""What takes time to show: packages that are stuck, and downloads that keep failing."""

import time
from itertools import pairwise
from types import SimpleNamespace

import pytest

from bagit_hooks.operations import sync as sync_module
from bagit_hooks.operations.audit import AuditRequest, audit
from bagit_hooks.operations.sync import sync
from icat_plugin.base.times import DAY, HOUR
from tasks.alerts.concerns import announce_concerns
from tasks.alerts.look import site_standing
from tests.bagit_hooks.archivematica.samples import replica_of
from tests.bagit_hooks.archivematica.site import results
from tests.support.aips import aip, new_uuid, write_aip
from tests.support.standing import assert_concern


@pytest.fixture
def clock(monkeypatch):
    """The time as a sync sees it."""
    clock = SimpleNamespace(now=time.time())
    monkeypatch.setattr(sync_module, "time", SimpleNamespace(time=lambda: clock.now))
    return clock


def concerns(site, code, after=0):
    standing = site_standing(site.home, time.time() + after)
    return [one for one in standing.concerns if one.code == code]


def sync_as_a_worker(site):
    return sync(site.home, who="a test", is_background=True)


@pytest.mark.parametrize(
    ("status", "is_replica"),
    [("STAGING", True), ("FAIL", True), ("MOVING", False), ("RECOVER_REQ", False)],
)
def test_a_status_that_should_pass_is_a_concern_after_a_day(
    site, service, built, tmp_path, clock, status, is_replica
):
    [uuid] = site.enrol(built.nine[1])
    if is_replica:
        [uuid] = site.store(replica_of(built.nine[1], tmp_path / "replicas"), master=uuid)
    service.set_status(uuid, status)
    assert site.sync()["stuck"] == []
    assert concerns(site, "aip_stuck", after=23 * HOUR) == []

    clock.now += 25 * HOUR
    assert [(one["uuid"], one["status"]) for one in site.sync()["stuck"]] == [(uuid, status)]
    [concern] = concerns(site, "aip_stuck", after=25 * HOUR)
    assert concern.level == "warning"
    assert f"{uuid} as {status} for 1 day" in concern.message
    assert concern in announce_concerns(site.home, clock.now)

    service.set_status(uuid, "UPLOADED")
    site.sync()
    assert concerns(site, "aip_stuck", after=25 * HOUR) == []


def test_the_time_limit_is_a_setting(site, built):
    site.configure('[archivematica]\nstuck_after = "0"\n')
    site.store(built.nine[0], status="PENDING")

    assert "as PENDING" in site.run("archivematica", "sync").out


@pytest.mark.parametrize("status_after", ["RECOVER_REQ", "UPLOADED"])
def test_another_aip_that_a_recovery_copies_over_a_package_is_caught_by_the_next_sync(
    site, service, tmp_path, status_after
):
    uuid = service.store(write_aip(tmp_path, new_uuid("a"), container="7z"))
    site.sync()
    service.set_status(uuid, "RECOVER_REQ")
    assert results(site.sync()["audited"]) == {uuid: "ok"}

    write_aip(tmp_path, uuid, aip(new_uuid("b")), "7z")
    service.set_status(uuid, status_after)
    assert [check.result for check in sync_as_a_worker(site).faults] == ["damaged"]


def test_a_recovery_that_is_stuck_is_audited_once_a_day(site, service, built, clock):
    site.enrol(built.nine[1], status="RECOVER_REQ")
    audits = []
    for days in (2, 0, 0, 1):
        clock.now += days * DAY
        audits.append(len(sync_as_a_worker(site).checks))
    assert audits == [1, 0, 0, 1]


def hours_with_a_download(service, run, hours):
    """Call `run` for each of these hours, and say at which of them the service was burdened."""
    found = []
    for hour in hours:
        before = service.mails
        run(hour)
        found += [hour] * (service.mails - before)
    return found


HOURS = (0, 1, 5, 6, 7, 29, 30, 31, 125, 126, 127, 509, 510)


def test_a_scheduled_audit_waits_ever_longer_after_a_failed_download(site, service, built):
    [uuid] = site.enrol(built.nine[1])
    service.packages[uuid].content = None
    start = int(time.time())

    def audit_at(hour):
        request = AuditRequest(due=True, spot_check=True)
        audit(site.home, request, who="a test", clock=lambda: start + hour * HOUR)

    tried = hours_with_a_download(service, audit_at, HOURS)
    assert [later - earlier for earlier, later in pairwise(tried)] == [6, 24, 4 * 24, 16 * 24]
    site.store(built.nine[1])
    assert results(site.audit()) == {uuid: "ok"}


def test_a_worker_waits_ever_longer_to_register_what_it_cannot_download(
    site, service, built, clock
):
    [uuid] = site.store(built.nine[1])
    service.packages[uuid].content = None
    start = int(clock.now)

    def sync_at(hour):
        clock.now = start + hour * HOUR
        sync_as_a_worker(site)

    assert hours_with_a_download(service, sync_at, HOURS) == [0, 1, 29, 125, 509]
    assert uuid in concerns(site, "aip_not_registered")[0].message
    site.enrol(built.nine[1])
    assert concerns(site, "aip_not_registered") == []


def test_a_worker_does_not_download_a_changed_package_at_every_sync(site, service, built):
    [uuid] = site.enrol(built.nine[1])
    service.move(uuid, "/elsewhere")
    service.packages[uuid].content = None

    for _ in range(3):
        sync_as_a_worker(site)
    assert service.mails == 1


def test_a_package_that_may_be_lost_is_a_concern_until_it_is_read(site, service, built):
    [uuid] = site.enrol(built.nine[1])
    service.lose_from_s3(uuid)
    for _ in range(2):
        site.audit(code=3)
    assert uuid in concerns(site, "aip_may_be_lost")[0].message

    site.store(built.nine[1])
    site.audit()
    assert concerns(site, "aip_may_be_lost") == []


def test_every_place_that_gives_the_standing_shows_these_concerns(site, service, built):
    site.configure('[archivematica]\nstuck_after = "0"\n')
    [lost] = site.enrol(built.nine[1])
    [stuck] = site.store(built.nine[2], status="STAGING")
    [marked] = site.store(built.tampered[0][1])
    site.sync(code=1)
    service.lose_from_s3(lost)
    for _ in range(2):
        site.audit(code=3)

    expected = {"aip_stuck": stuck, "aip_may_be_lost": lost, "mark_unexplained": marked}
    for code, uuid in expected.items():
        assert_concern(site.home, code, "warning", uuid)
