"""The callback, the reports of `fixity`, the scheduled sync, and their alerts."""

import base64
import json
import socket
import threading
import time

import httpx
import pytest

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.packages.holdings import Holdings
from icat_plugin.jobs.table import Jobs
from icat_plugin.origin import Origin
from tasks.alerts.announce import known_faults
from tasks.alerts.look import Look
from tasks.engine.queueing import enqueue
from tasks.kinds import handler_of
from tests.bagit_hooks.archivematica.site import results
from tests.support.aips import HELLO, new_uuid, tampered, write_aip
from tests.support.mail import Mailbox
from tests.support.servers import Server, Worker, run_jobs, wait_for

TOKEN = "dummy-password"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
BASIC = {"Authorization": f"Basic {base64.b64encode(b'report:' + TOKEN.encode()).decode()}"}
UNSCHEDULED = {"ICAT_HOOK_TOKEN": TOKEN, "ICAT_SCHEDULE_ENABLED": "false"}


@pytest.fixture(autouse=True)
def _seal_at_once(monkeypatch):
    monkeypatch.setenv("ICAT_SCHEDULE_SEAL_DELAY", "0")


@pytest.fixture
def web(site):
    """The web server with no worker."""
    with Server(site.home, "--no-worker", env=UNSCHEDULED) as server:
        yield server


@pytest.fixture(scope="module")
def post():
    with httpx.Client(trust_env=False, timeout=30) as client:
        yield client.post


def is_sealed(home, uuid):
    if not home.catalog.exists():
        return False
    with Origin.open(home) as origin:
        package = Holdings(origin).at_place(f"archivematica:{uuid}")
    return package is not None and not package.is_pending


def checks_of(home, uuid):
    with AuditLog(home) as audit_log:
        return [check.result for check in audit_log.checks(id=uuid)]


def work(home, kind, **arguments):
    job = enqueue(home, f"archivematica-{kind}", arguments, asked_by="a test")
    run_jobs(home)
    return Jobs(home).get(job.id)


def audit_faults(home):
    with Look(home, is_for_alerts=True) as look:
        found = [one for one in look.standing.concerns if one.code.startswith("package_")]
    return [text for one in found for text in one.items.values()]


def faults(home, scope):
    return [fault.text for fault in known_faults(home) if fault.scope == scope]


def closed_store():
    hour = time.localtime().tm_hour
    return f'[[stores]]\nname = "archivematica"\nhours = "{(hour + 3) % 24}-{(hour + 4) % 24}"\n'


def test_a_callback_leads_to_a_sealed_package_and_never_waits_for_the_worker(
    site, service, samples, web, post
):
    master, replica = samples.replicated[0]
    early, late = site.store(master, samples.nine[0])
    site.store(replica, master=early)
    released = threading.Event()
    service.interfere = lambda _, path: "download" in path and released.wait(120) and None

    # The worker is stopped, and then held in a download, so an answer shows that none waits on it.
    assert post(f"{web.url}/hooks/archivematica/{early}", headers=BEARER).status_code == 200
    assert service.requests == []
    with Worker(site.home, env=UNSCHEDULED):
        wait_for(service.downloads, "the download to start")
        assert post(f"{web.url}/hooks/archivematica/{late}", headers=BEARER).status_code == 200
        released.set()
        uuids = [early, late, replica.uuid]
        wait_for(lambda: all(is_sealed(site.home, uuid) for uuid in uuids), "the seal")
    assert results(site.audit()) == dict.fromkeys(uuids, "ok")


def test_the_hooks_take_only_the_token_and_a_uuid(site, web, post):
    uuid = new_uuid("a")
    wrong = [{}, {"Authorization": "Bearer wrong"}, {"Authorization": "Basic YTp3cm9uZw=="}]
    for hook in ("archivematica", "api/fixity"):
        address = f"{web.url}/hooks/{hook}"
        assert {post(f"{address}/{uuid}", headers=each).status_code for each in wrong} == {401}
        assert post(f"{address}/%3Cpackage_uuid%3E", headers=BEARER).status_code == 400
    assert Jobs(site.home).recent() == []

    # The service announces more bytes than it sends when a name is not ASCII.
    with socket.create_connection(("127.0.0.1", web.port), 30) as connection:
        request = f"POST /hooks/archivematica/{uuid.upper()} HTTP/1.1\r\nHost: icat\r\n"
        request += f"Authorization: Bearer {TOKEN}\r\nContent-Length: 50\r\n\r\n{{}}"
        connection.sendall(request.encode())
        assert connection.recv(100).startswith(b"HTTP/1.1 200")
    assert [job.arguments for job in Jobs(site.home).recent()] == [{"uuid": uuid}]


@pytest.fixture(params=["made up", "recorded"])
def reports(request):
    """The posts of three scans: one passed, one failed, and one of a package that is gone."""
    if request.param == "recorded":
        names = ["ok_1_start", "ok_2_result", "failed_1_start", "failed_2_result"]
        load = request.getfixturevalue("recording")
        sent = [
            load(f"fixitycli_{name}")["request"] for name in [*names, "package_missing_1_start"]
        ]
        return [(one["target"], one["headers"], one["text"]) for one in sent]
    scans = [("ok", {}), ("ok", {"success": True}), ("bad", {}), ("bad", {"success": False})]
    return [
        (f"/api/fixity/{new_uuid(name)}", BASIC, json.dumps({"started": 1} | result))
        for name, result in [*scans, ("gone", {})]
    ]


def test_each_scan_by_fixity_gets_201_and_leads_to_one_audit(
    site, service, web, post, reports, tmp_path
):
    uuids = list(dict.fromkeys(target.rpartition("/")[2] for target, _, _ in reports))
    for uuid in uuids:
        service.store(write_aip(tmp_path, uuid))
    site.sync()
    write_aip(tmp_path, uuids[1], tampered(uuids[1]))
    service.packages[uuids[2]].content = None

    for target, headers, body in reports:
        assert post(f"{web.url}/hooks{target}", headers=headers, content=body).status_code == 201
        run_jobs(site.home)
    found = [checks_of(site.home, uuid) for uuid in uuids]
    assert found == [["ok"], ["damaged"], ["unchecked"]]
    assert any(HELLO in fault for fault in audit_faults(site.home))


def test_a_scan_of_a_replica_audits_its_package_once_until_that_is_no_longer_recent(
    site, built, monkeypatch
):
    master, replica = built.replicated[0]
    site.store(master)
    site.enrol(replica, master=master.uuid)

    assert work(site.home, "audit", uuid=replica.uuid).result["totals"] == {"ok": 2}
    assert work(site.home, "audit", uuid=master.uuid).result["result"] == "skipped"
    monkeypatch.setenv("ICAT_ARCHIVEMATICA_RECENT", "0")
    assert work(site.home, "audit", uuid=master.uuid).result["totals"] == {"ok": 2}


def test_a_scan_finds_an_aip_registered_by_path_and_registers_nothing(site, service, built):
    by_path, unknown = site.store(*built.nine[:2])
    assert work(site.home, "audit", uuid=unknown).result["result"] == "skipped"
    site.run("register", built.nine[0].content)

    assert work(site.home, "audit", uuid=by_path).result["result"] == "ok"
    assert work(site.home, "audit", uuid=unknown).result["result"] == "skipped"
    assert service.requests == []


def test_scans_and_enrolment_wait_for_the_stores_hours_and_a_new_aip_does_not(site, service, built):
    [known] = site.enrol(built.nine[0])
    _, announced = site.store(*built.nine[1:3])
    site.configure(closed_store())

    for job in (work(site.home, "audit", uuid=known), work(site.home, "sync")):
        assert (job.state, job.queue) == ("queued", "bulk")
        assert job.not_before > time.time() + 3600
    assert work(site.home, "enrol", uuid=announced).state == "done"
    assert service.downloads() == [known, announced]


def test_a_sync_by_hand_keeps_to_the_stores_hours_unless_it_is_told_not_to(site, service, built):
    [uuid] = site.store(built.nine[0])
    site.configure(closed_store())

    assert (site.sync()["postponed"], service.downloads()) == (1, [])
    assert "--now" in site.run("archivematica", "sync").out
    assert site.run("archivematica", "sync", "--now").code == 0
    assert service.downloads() == [uuid]


def test_scans_and_enrolment_keep_to_the_stores_rate(site, built, monkeypatch):
    paid = []
    monkeypatch.setattr(
        "bagit_hooks.stores.settings.Throttle.pay",
        lambda _, store, size, __: paid.append((store.rate, size)),
    )
    site.configure('[[stores]]\nname = "archivematica"\nrate = "1 kB"\n')
    [uuid] = site.store(built.nine[1])

    work(site.home, "sync")
    work(site.home, "audit", uuid=uuid)
    assert {rate for rate, _ in paid} == {1000}
    assert sum(size for _, size in paid) == 2 * built.nine[1].content.stat().st_size


def test_serve_enrols_an_existing_store_by_itself(site, built):
    uuids = site.store(*built.nine[:2])
    with Server(site.home):
        wait_for(lambda: all(is_sealed(site.home, uuid) for uuid in uuids), "the seal")


def test_sync_is_scheduled_only_where_it_is_set_up(site, monkeypatch):
    every = handler_of("archivematica-sync").every
    assert every(site.home) == 3600
    monkeypatch.setenv("ICAT_ARCHIVEMATICA_SYNC_INTERVAL", "0")
    assert every(site.home) is None
    monkeypatch.delenv("ICAT_ARCHIVEMATICA_SYNC_INTERVAL")
    monkeypatch.delenv("ICAT_ARCHIVEMATICA_URL")
    assert every(site.home) is None


@pytest.fixture
def mailbox(monkeypatch):
    with Mailbox() as box:
        for name, value in box.env.items():
            monkeypatch.setenv(name, str(value))
        yield box


def messages_with(mailbox, *words):
    texts = [message.get_content() for message in mailbox.messages]
    return [text for text in texts if all(word in text for word in words)]


def test_a_mark_that_was_never_announced_is_announced_once(site, built, mailbox):
    [marked] = site.store(built.tampered[0][1])
    site.sync(code=1)

    for _ in range(2):
        work(site.home, "sync")
    assert len(messages_with(mailbox, marked, HELLO)) == 1


def test_a_queued_sync_announces_marks_and_reviews(site, service, built, mailbox):
    [deleted] = site.enrol(built.nine[0])
    service.delete(deleted)
    [marked] = site.store(built.tampered[0][1])

    assert site.run("archivematica", "sync", "--queue").code == 0
    run_jobs(site.home)
    [review] = audit_faults(site.home)
    assert len(messages_with(mailbox, marked, HELLO)) == 1
    assert f"{deleted} is awaiting review" in review
    assert is_sealed(site.home, marked)


def test_what_cannot_be_enrolled_is_announced_and_then_spared(site, service, built):
    [uuid] = site.store(built.nine[0])
    service.packages[uuid].content = None

    work(site.home, "sync")
    assert faults(site.home, "archivematica enrolment") == []
    for _ in range(3):
        work(site.home, "sync")
    [fault] = faults(site.home, "archivematica enrolment")
    assert f"{uuid} is not protected yet" in fault
    assert service.downloads() == [uuid] * 2

    site.enrol(built.nine[0])
    work(site.home, "sync")
    assert faults(site.home, "archivematica enrolment") == []


def test_a_download_that_keeps_failing_while_others_succeed_raises_an_alert(site, service, built):
    lost, other = site.enrol(*built.nine[:2])

    def alerts_after_audits(number, code=3):
        for _ in range(number):
            site.audit(code)
        assert work(site.home, "downloads").state == "done"
        return faults(site.home, "archivematica downloads")

    service.packages[lost].content = service.packages[other].content = None
    assert alerts_after_audits(2) == []
    site.store(built.nine[1])
    [alert] = alerts_after_audits(1)
    assert alert.startswith(f"{lost} at archivematica:{lost} may be lost.")
    site.store(built.nine[0])
    assert alerts_after_audits(1, code=0) == []
    service.packages[lost].content = None
    assert alerts_after_audits(1) == []


def test_an_empty_download_raises_the_alert_though_nothing_else_can_be_read(site, service, built):
    [lost] = site.enrol(built.nine[1])
    service.lose_from_s3(lost)
    for _ in range(2):
        site.audit(code=3)

    work(site.home, "downloads")
    [alert] = faults(site.home, "archivematica downloads")
    assert f"{lost} may be lost" in alert


def test_a_callback_tries_a_failing_download_once_and_leaves_it_to_sync(site, service, built):
    [uuid] = site.store(built.nine[0])
    service.packages[uuid].content = None

    assert work(site.home, "enrol", uuid=uuid).state == "done"
    assert service.mails == 1
    [fault] = faults(site.home, "archivematica enrolment")
    assert f"{uuid} is not protected yet" in fault

    site.store(built.nine[0])
    work(site.home, "sync")
    assert (is_sealed(site.home, uuid), faults(site.home, "archivematica enrolment")) == (True, [])


def test_a_callback_enrols_what_tape_storage_is_staging_and_skips_a_dip(site, built):
    [staged] = site.store(built.nine[0], status="STAGING")
    [dip] = site.store(built.nine[1], package_type="DIP")

    assert work(site.home, "enrol", uuid=staged).result["totals"] == {"registered": 1}
    assert work(site.home, "enrol", uuid=dip).result["result"] == "skipped"
    assert "has no such package" in work(site.home, "enrol", uuid=new_uuid("a")).error


def test_a_callback_outlasts_a_stopped_service(site, service, built):
    [uuid] = site.store(built.nine[0])
    service.stop()
    waiting = work(site.home, "enrol", uuid=uuid)
    assert (waiting.state, "cannot be reached" in waiting.error) == ("queued", True)

    service.start()
    assert work(site.home, "enrol", uuid=uuid).id == waiting.id
    assert is_sealed(site.home, uuid)


def test_a_repeated_callback_accepts_nothing(site, service, built):
    before, after = built.tampered[0]
    [uuid] = site.enrol(before)
    site.store(after)

    assert work(site.home, "enrol", uuid=uuid).result["totals"] == {"unchanged": 1}
    assert results(site.audit(code=1)) == {uuid: "damaged"}
