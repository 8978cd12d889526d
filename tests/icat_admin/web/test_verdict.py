"""The overview says "All is well" of a witnessed, audited site, and stops at any doubt."""

import shutil
import sqlite3
import time
from contextlib import closing
from datetime import date

import pytest

from bagit_hooks.audit_log.log import AuditLog
from icat_admin.web.pages import charts
from icat_plugin.jobs.kind import Queue
from icat_plugin.jobs.table import Jobs
from icat_plugin.origin import Origin
from tasks.alerts.announce import CATALOG_TAMPERED, raise_alert
from tasks.engine.queueing import enqueue
from tasks.kinds.archivematica import SyncResult
from tasks.kinds.peers import ScrubResult
from tests.support import standing
from tests.support.servers import run_jobs

PAGES = ("/", "/packages", "/package?id=letters", "/peers", "/recovery", "/reports")
DAY = 86400


def change_a_file(site, network):
    (site.store / "letters/data/letter.txt").write_text("Rot.")
    site.audit()


def delete_a_package(site, network):
    shutil.rmtree(site.store / "letters")
    site.audit()


def unmount_the_store(site, network):
    site.store.rename(site.store.with_name("away"))
    site.audit()


def let_audits_lapse(site, network):
    site.home.settings_file.write_text('[audit]\ninterval = "1ms"\n')


def delete_the_catalog(site, network):
    network.lose_catalog()


def delete_the_catalog_and_its_marker(site, network):
    network.lose_catalog()
    (site.home.path / "catalog.started").unlink()


def empty_the_catalogs_files(site, network):
    for file in site.home.catalog.rglob("*"):
        if file.is_file():
            file.write_bytes(b"")


def roll_the_catalog_back(site, network):
    restore = network.back_up(site.home.catalog)
    network.seal(b"later")
    restore()


def rewrite_the_latest_snapshot(site, network):
    roll_the_catalog_back(site, network)
    with Origin.open(site.home) as origin, origin.pad.lock():
        origin.pad.write([(b"later", b"forged", False)])
        origin.pad.seal(time.time())


def let_a_job_find_tampering(site, network):
    raise_alert(site.home, CATALOG_TAMPERED, "The catalog is damaged", "Snapshot 1 has rotted.")


def seal_without_peers(site, network):
    network.now -= 3600
    with network.without("anna"):
        network.seal(b"later")


def let_the_peers_fall_silent(site, network):
    site.home.settings_file.write_text('[peers]\nsilence = "1h"\n')
    network.now -= DAY
    network.seal()


def damage_the_ledger(site, network):
    shutil.rmtree(site.home.path / "audit")
    (site.home.path / "audit").mkdir()
    (site.home.path / "audit/ledger.sqlite").write_text("Not a database. " * 100)


def delete_the_ledger(site, network):
    shutil.rmtree(site.home.path / "audit")


def break_what_only_the_charts_read(site, network):
    with closing(sqlite3.connect(site.home.audit_log / "ledger.sqlite")) as log:
        log.execute("DROP INDEX packages_by_day")


def damage_the_job_table(site, network):
    shutil.rmtree(site.home.path / "jobs")
    (site.home.path / "jobs").mkdir()
    (site.home.path / "jobs/jobs.sqlite").write_text("Not a database. " * 100)


def fail_a_job(site, network):
    enqueue(site.home, "audit", {"ids": ["unknown"]}, asked_by="ann")
    run_jobs(site.home)


def raise_another_alert(site, network):
    raise_alert(site.home, "store", "A watched store cannot be read")


def register_another(site, network):
    site.register("new")


@pytest.mark.parametrize(
    ("mishap", "headline"),
    [
        (change_a_file, "1 package is damaged"),
        (delete_a_package, "1 package is missing"),
        (unmount_the_store, "2 packages could not be checked"),
        (let_audits_lapse, "2 packages are overdue for an audit"),
        (delete_the_catalog, "The catalog is damaged or gone"),
        (delete_the_catalog_and_its_marker, "The catalog is damaged or gone"),
        (empty_the_catalogs_files, "The catalog is damaged or gone"),
        (roll_the_catalog_back, "The catalog is not the one that was witnessed"),
        (rewrite_the_latest_snapshot, "The catalog is not the one that was witnessed"),
        (let_a_job_find_tampering, "The catalog is damaged or gone"),
        (seal_without_peers, "Too few verifiers answer"),
        (let_the_peers_fall_silent, "There is trouble with anna"),
        (damage_the_ledger, "Part of this site's state could not be read"),
        (delete_the_ledger, "The audit log has lost results"),
        (damage_the_job_table, "Part of this site's state could not be read"),
        (break_what_only_the_charts_read, "Part of this site's state could not be read"),
        (fail_a_job, "1 job failed"),
        (raise_another_alert, "1 alert is open"),
        (register_another, "No damage found"),
    ],
)
def test_any_doubt_ends_all_is_well_and_the_pages_still_open(site, network, mishap, headline):
    marta = site.person()
    assert marta.get("/").headline == "All is well"
    mishap(site, network)
    assert marta.get("/").headline == headline
    needing_the_ledger = ("/packages", "/reports") if mishap is damage_the_ledger else ()
    for path in PAGES:
        assert marta.get(path).status == (503 if path in needing_the_ledger else 200), path


def test_a_site_without_witnesses_is_told_so(site):
    marta = site.person()
    assert marta.get("/").headline == "No packages yet"
    site.register("letters")
    site.audit()
    overview = marta.get("/")
    assert overview.headline == "No damage found"
    assert "vouches only for itself" in overview.text
    assert overview.tiles == {"Intact": 1, "Damaged": 0, "Unchecked": 0, "Overdue": 0}


@pytest.mark.parametrize("mishap", [let_audits_lapse, unmount_the_store, let_a_job_find_tampering])
def test_an_old_pass_is_not_shown_as_intact(site, mishap):
    site.register("letters")
    site.audit()
    mishap(site, None)
    marta = site.person()
    assert not marta.get("/").tiles.get("Intact")
    for path in ("/packages", "/package?id=letters"):
        badges = marta.get(path).document.xpath("//span[contains(@class, 'badge')]/text()")
        assert badges
        assert "Intact" not in badges


def test_a_damaged_copy_does_not_also_count_as_overdue(site):
    site.register("letters")
    site.register("maps")
    change_a_file(site, None)
    let_audits_lapse(site, None)
    assert site.person().get("/").tiles == {"Intact": 0, "Damaged": 1, "Unchecked": 0, "Overdue": 1}
    standing.assert_concern(site.home, "package_overdue", "warning", "1 package is overdue")
    summary = standing.summary(site.home).text
    assert "  1 damaged\nOverdue for an audit: 1.\n  maps at" in summary
    assert "1 intact" not in summary


@pytest.mark.parametrize(
    ("kind", "result", "badge"),
    [
        ("scrub", ScrubResult({"anna": ["Snapshot 1 has rotted."]}), "Found damage"),
        ("scrub", ScrubResult({"anna": []}), "Done"),
        ("archivematica-sync", SyncResult({}, [], {"ok": 1, "missing": 1}), "Found damage"),
        ("archivematica-sync", SyncResult({"unchecked": 1}, [], {}), "Inconclusive"),
    ],
)
def test_a_job_with_bad_news_is_not_shown_as_simply_done(site, kind, result, badge):
    job, jobs = enqueue(site.home, kind, asked_by="ann"), Jobs(site.home)
    jobs.finish(jobs.claim(Queue.BULK, "bulk-0"), result)
    page = site.person().get(f"/job?id={job.id}")
    assert page.document.xpath("//*[@data-announce]//text()") == [badge]


def test_the_charts_count_every_check_and_package(site):
    site.register("letters")
    site.register("maps")
    now = time.time()
    site.audit(clock=lambda: now - 2 * DAY)
    change_a_file(site, None)
    today = date(*time.gmtime()[:3])
    with AuditLog(site.home) as audit_log:
        columns = charts.activity(audit_log.checks_by_day(), today)
        growth, coverage = charts.growth(audit_log.growth(), today), audit_log.coverage()
    busy = [dict(column.counts) for column in columns if column.total]
    assert busy == [{"good": 2}, {"good": 1, "bad": 1}]
    assert (growth.points[0][1:], growth.points[-1][1:]) == ((0, 0), (2, coverage.bytes))


def test_one_damaged_package_among_a_million_shows_in_a_bar():
    good, bad = charts.stacked({"good": 1_000_000, "bad": 1})
    assert bad.length > 1
    assert (bad.start, bad.start + bad.length) == pytest.approx((good.length, 100), abs=0.02)


def test_damage_that_only_a_page_runs_into_changes_the_verdict(site, monkeypatch):
    site.register("letters")
    marta = site.person()
    marta.get("/")  # The first look reads all that is new, in search of later additions.
    monkeypatch.setattr("icat_plugin.origin.check_recent", lambda pad: None)
    # The salt decides whether the way to the audit runs leads through the damage.
    monkeypatch.setattr("bagit_hooks.audit_log.runs.newest_runs", lambda *_: [])
    for file in site.home.catalog.rglob("*"):
        if file.is_file():
            file.write_bytes(file.read_bytes().replace(b"coast.tif", b"toast.tif"))
    assert marta.get("/").headline == "Waiting for the first audit"
    page = marta.get("/package?id=letters")
    assert (page.status, "toast" in page.text) == (200, False)
    assert marta.get("/").headline == "The catalog is damaged or gone"
