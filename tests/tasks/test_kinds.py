"""What each kind of job does, run in this process."""

import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import bagit
import pytest

import tasks
from bagit_hooks.stores.arrivals import fingerprint
from icat_plugin.base.errors import NotFoundError
from icat_plugin.concerns import kept_concerns
from icat_plugin.jobs.kind import Attempt, Queue
from icat_plugin.origin import Origin
from tasks.alerts.announce import known_faults, report_faults
from tasks.engine import schedule
from tasks.engine.queueing import enqueue, queue_registration, retry
from tasks.engine.runner import Runner
from tasks.kinds import arrivals, auditing
from tasks.kinds.arrivals import Arrival, observe
from tests.support.bags import write_tree
from tests.support.servers import run_jobs

WEEK = 7 * 86400


@pytest.fixture(autouse=True)
def _mail_and_prompt_seals(mailbox, settings, monkeypatch):
    monkeypatch.setattr(arrivals, "WAIT_SECONDS", 120)  # Or a later job takes up a slow look.
    settings(ICAT_SCHEDULE_SEAL_DELAY=0)


def run(site, kind, **arguments):
    job = enqueue(site.home, kind, arguments, asked_by="ada")
    run_jobs(site.home)
    return site.jobs.get(job.id)


def subjects(site):
    return [message["subject"] for message in site.messages()]


def token(site):
    with Origin.open(site.home) as origin:
        return origin.pad.token


def test_importing_the_hooks_loads_no_celery():
    code = "import sys, tasks; sys.exit(bool({'celery', 'kombu', 'redis'} & sys.modules.keys()))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_hook_takes_a_bagit_bag_and_refuses_a_wrong_path(site):
    tasks.on_bag_ingested(bagit.Bag(str(site.add_bag("maps"))), site.home.path)
    with pytest.raises(NotFoundError):
        tasks.on_bag_ingested(site.store / "typo", site.home.path)
    run_jobs(site.home)
    assert site.sealed() == {"maps"}
    assert site.packages()["maps"].events[0].who == "ingest hook"


def test_an_audit_waits_for_a_bag_that_is_still_queued_but_not_for_a_wrong_id(site):
    audit_id = tasks.on_fixity_check("maps", site.home)
    tasks.on_bag_ingested(site.add_bag("maps"), site.home)
    Runner(site.home).drain(Queue.BULK)
    assert site.jobs.get(audit_id).state == "queued"
    retry(site.home, audit_id)
    assert run(site, "audit", ids=["mpas"]).state == "failed"
    assert site.jobs.get(audit_id).result["result"] == "ok"


def test_close_arrivals_share_one_seal(site, settings):
    settings(ICAT_SCHEDULE_SEAL_DELAY="1h")
    queue_registration(site.home, [site.add_bag(name) for name in "abc"], None, "ada")
    run_jobs(site.home)
    (seal,) = site.jobs.recent(kind="seal")
    assert site.sealed() == set()
    retry(site.home, seal.id)
    run_jobs(site.home)
    assert (site.sealed(), token(site).number) == (set("abc"), 1)


def test_a_refused_bag_is_announced_once_and_forgotten_when_taken_away(site):
    bag = site.add_bag("maps")
    (bag / "data/maps.txt").unlink()
    for _ in range(2):
        assert run(site, "register", paths=[str(bag)]).state == "failed"
    (message,) = site.messages()
    assert "data/maps.txt" in message["body"]
    shutil.rmtree(bag)
    report_faults(site.home, "ingest", "Refused", {"archivematica:1": "No path."}, mended=())
    run(site, "tidy")
    assert [fault.key for fault in known_faults(site.home)] == ["archivematica:1"]


def test_a_queued_bag_waits_for_storage_that_has_gone_away(site):
    job_id = tasks.on_bag_ingested(site.add_bag("maps"), site.home)
    site.store.rename(site.inbox)
    run_jobs(site.home)
    assert site.jobs.get(job_id).state == "queued"
    site.inbox.rename(site.store)
    retry(site.home, job_id)
    run_jobs(site.home)
    assert site.sealed() == {"maps"}


def test_enrolment_waits_for_the_stores_hours(site):
    hour = time.localtime().tm_hour
    site.configure(hours=f"{(hour + 3) % 24}-{(hour + 4) % 24}")
    site.add_bag("maps")
    (job,) = queue_registration(site.home, [site.store], None, "ada")
    run_jobs(site.home)
    waiting = site.jobs.get(job.id)
    assert (waiting.queue, waiting.state, site.packages()) == ("bulk", "queued", {})
    assert 3600 < waiting.not_before - time.time() <= 4 * 3600


def test_a_bag_that_keeps_changing_never_settles(site):
    bag = site.add_bag("maps")
    first = {"bag": Arrival(fingerprint(None, str(bag)), 100, is_queued=True)}
    assert observe(first, {"bag": fingerprint(None, str(bag))}, 200) == first
    (bag / "data/scan.bin").write_bytes(b"more")
    grown = fingerprint(None, str(bag))
    assert observe(first, {"bag": grown}, 200) == {"bag": Arrival(grown, 200, is_queued=False)}


def test_a_watched_store_passes_over_files_in_transit_and_names_bags_by_path(site):
    site.configure(watch=True, settle="1h")
    site.add_bag("maps", folder=site.store / "2026")
    site.add_bag("maps", folder=site.store / ".incoming")
    site.add_bag("letters.part")
    run(site, "watch")
    assert site.packages() == {}
    site.configure(watch=True, settle=0)
    run(site, "watch")
    assert site.sealed() == {"2026/maps"}


def test_plain_folders_are_watched_for_and_queued(site):
    site.configure(watch=True, settle=0, folders=True)
    write_tree(site.store / "box", {"a.tif": b"A"})
    far = write_tree(site.inbox / "far", {"b.tif": b"B"})
    queue_registration(site.home, [far], None, "ada", as_folders=True)
    run(site, "watch")
    assert site.sealed() == {"box", "far"}


def test_a_watch_does_not_look_for_bags_in_a_registered_folder(site):
    site.configure(watch=True, settle=0)
    site.add_bag("inner", folder=site.store / "box")
    queue_registration(site.home, [site.store / "box"], None, "ada", as_folders=True)
    run_jobs(site.home)
    run(site, "watch")
    assert (site.sealed(), site.jobs.recent(kind="arrival")) == ({"box"}, [])


def test_a_queued_search_keeps_what_it_skipped(site):
    site.add_bag("maps")
    write_tree(site.store, {"scans/a.tif": b"A"})
    job = run(site, "enrol", paths=[str(site.store)])
    assert [one["place"] for one in job.result["skipped"]] == [str(site.store / "scans")]


def test_a_bag_that_stays_invalid_in_a_watched_store_is_announced_once(site):
    site.configure(watch=True, settle=0)
    (site.add_bag("maps") / "data/maps.txt").unlink()
    run(site, "watch"), run(site, "watch")
    assert subjects(site) == ["Registration: 1 bag refused"]
    assert len(site.jobs.recent(kind="arrival")) == 1


def test_a_flood_in_a_watched_store_is_enrolled_in_bulk(site, monkeypatch):
    monkeypatch.setattr(arrivals, "MOST_ARRIVALS_AT_ONCE", 2)
    site.configure(watch=True, settle=0)
    for name in "abc":
        site.add_bag(name)
    run(site, "watch")
    assert site.sealed() == set("abc")
    assert site.jobs.recent(kind="arrival") == []


def test_an_absent_watched_store_is_announced(site):
    site.configure(watch=True)
    site.store.rmdir()
    run(site, "watch"), run(site, "watch")
    assert subjects(site) == ["A watched store cannot be read"]


def test_an_unmounted_store_is_one_fault_and_old_damage_is_no_news_after_it(site):
    site.configure()
    bags = [site.add_bag(name) for name in "abc"]
    site.register_store()
    (bags[0] / "data/a.txt").write_text("Forged.")
    run(site, "audit", all=True)
    site.store.rename(site.inbox)
    run(site, "audit", all=True)
    site.inbox.rename(site.store)
    run(site, "audit", all=True)
    assert subjects(site) == ["1 package is damaged", "2 packages could not be checked"]
    assert "missing" not in site.messages()[1]["body"]

    (bags[0] / "data/planted").write_text("More.")
    run(site, "audit", ids=["a"])
    assert "untracked: data/planted" in site.messages()[2]["body"]


def test_damage_found_early_in_a_long_run_does_not_wait_for_its_end(site, monkeypatch, settings):
    monkeypatch.setattr(auditing, "EARLY_ALERT_SECONDS", 0)
    settings(ICAT_JOBS_PARALLEL=1)
    bags = [site.add_bag(name) for name in "abc"]
    site.register_store()
    for bag in bags:
        (bag / "data/scan.bin").write_text("Forged.")
    run(site, "audit", all=True)
    assert subjects(site) == ["1 package is damaged", "3 packages are damaged"]


def test_a_damaged_ledger_keeps_no_damage_quiet(site):
    bag = site.add_bag("maps")
    site.register_store()
    (site.home.path / "audit/ledger.sqlite").write_bytes(b"rot" * 1000)
    (bag / "data/maps.txt").write_text("Forged.")
    run(site, "audit", all=True)
    assert subjects(site) == ["Audit results cannot be saved, and 1 more"]
    assert "maps is damaged" in site.messages()[0]["body"]


def test_a_later_addition_is_announced_once(site):
    site.add_bag("maps")
    site.register_store()
    run(site, "register", paths=[str(site.add_bag("maps", folder=site.inbox))])
    run(site, "audit", all=True), run(site, "audit", all=True)
    (message,) = site.messages()
    assert str(site.inbox) in message["body"]
    assert known_faults(site.home) == []


def test_a_lost_catalog_is_announced_once_and_queued_bags_wait_for_it(site, tmp_path):
    site.add_bag("maps")
    site.register_store()
    site.home.catalog.rename(tmp_path / "kept")
    job_id = tasks.on_bag_ingested(site.add_bag("letters"), site.home)
    assert {job.kind for job in schedule.tick(site.home, time.time())} >= {"seal", "audit"}
    assert run(site, "verify").state == "failed"
    assert subjects(site) == ["The catalog is damaged or gone"]

    (tmp_path / "kept").rename(site.home.catalog)
    retry(site.home, job_id)
    schedule.tick(site.home, time.time() + 301)
    run_jobs(site.home)
    assert site.sealed() == {"maps", "letters"}
    assert not kept_concerns(site.home)


def test_the_scheduled_deep_verify_finds_rot_in_an_old_snapshot(site, settings):
    settings(ICAT_SCHEDULE_SEAL=0, ICAT_SCHEDULE_AUDIT=0, ICAT_SCHEDULE_SUMMARY=0)
    for name in ("first-of-all", "second"):
        site.add_bag(name)
        site.register_store()
    marker = b"first-of-all.txt"
    files = [file for file in site.home.catalog.rglob("*") if file.is_file()]
    (file,) = [file for file in files if marker in file.read_bytes()]
    file.write_bytes(file.read_bytes().replace(marker, marker.upper()))
    for now in (time.time(), time.time() + WEEK):
        assert subjects(site) == []
        schedule.tick(site.home, now)
        run_jobs(site.home)
    assert subjects(site) == ["The catalog is damaged or gone"]


def test_the_weekly_message_gives_coverage_what_is_overdue_and_the_token(site, mailbox, settings):
    settings(ICAT_SCHEDULE_AUDIT=0)
    site.configure()
    site.add_bag("maps")
    site.register_store()
    for now in (time.time(), time.time() + WEEK):
        schedule.tick(site.home, now)
        run_jobs(site.home)
    site.configure(interval="1ms")
    run(site, "summary")
    well, overdue = mailbox.messages
    assert "no damage found" in well["Subject"]
    assert f"icat verify --expect {token(site)}" in well.get_content()
    assert "1 not yet audited" in well.get_content()
    assert "needs attention" in overdue["Subject"]
    assert f"maps at {site.store}" in overdue.get_content()


def test_one_package_that_cannot_be_read_does_not_hush_a_lost_mount(site):
    site.configure()
    bags = [site.add_bag(name) for name in "abc"]
    site.register_store()
    shutil.rmtree(bags[0])
    bags[0].symlink_to(bags[0].name)
    run(site, "audit", all=True), run(site, "audit", all=True)
    site.store.rename(site.inbox)
    run(site, "audit", ids=["b"]), run(site, "audit", all=True)
    assert subjects(site) == [
        f"{packages} could not be checked" for packages in ("1 package", "2 packages", "3 packages")
    ]
    assert "Mount it" in site.messages()[1]["body"]


@pytest.mark.parametrize("is_damaged", [False, True])
def test_a_ledger_that_can_be_read_but_not_written_keeps_no_damage_quiet(site, is_damaged):
    bag = site.add_bag("maps")
    site.register_store()
    with closing(sqlite3.connect(site.home.path / "audit/ledger.sqlite")) as audit_log:
        audit_log.execute(
            "CREATE TRIGGER full BEFORE INSERT ON checks BEGIN SELECT raise(FAIL, 'full'); END"
        )
    if is_damaged:
        (bag / "data/maps.txt").write_text("Forged.")
    run(site, "audit", all=True), run(site, "audit", all=True)
    assert subjects(site) == ["Audit results cannot be saved"]
    assert ("maps is damaged" in site.messages()[0]["body"]) == is_damaged


@pytest.mark.parametrize("at_once", [100, 0], ids=["alone", "in bulk"])
def test_an_arrival_outlasts_a_mount_that_drops_between_two_looks(site, monkeypatch, at_once):
    monkeypatch.setattr(arrivals, "MOST_ARRIVALS_AT_ONCE", at_once)
    site.configure(watch=True, settle=0)
    site.add_bag("maps")
    arrivals.look_for_arrivals(Attempt(site.home, {}, "ada", lambda *_: None))
    site.store.rename(site.inbox)
    run_jobs(site.home)
    site.inbox.rename(site.store)
    run(site, "watch")
    assert site.sealed() == {"maps"}


def test_a_stray_tag_file_that_hides_a_watched_store_is_announced(site):
    site.configure(watch=True, settle=0)
    site.add_bag("maps")
    (site.store / "bagit.txt").touch()
    run(site, "watch")
    assert subjects(site) == ["A watched store cannot be read"]
