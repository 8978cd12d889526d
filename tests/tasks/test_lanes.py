"""No store, package or process stops the audits of others, and each that stops is named."""

import os
import re
import signal
import sqlite3
import subprocess
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import pytest

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.operations.register import find_candidates, register
from benchmarks.slow_mount import CannotMountError, SlowMount
from icat_plugin.concerns import kept_concerns
from tasks.alerts.look import site_standing
from tasks.alerts.summary import write_summary
from tasks.alerts.topics import stores
from tasks.engine.queueing import enqueue
from tests.support.command import ICAT, icat
from tests.support.servers import Server, run_jobs, wait_for
from tests.support.standing import alerted, assert_concern, assert_no_concern
from tests.tasks.sites import children_of, is_alive, workers_of


@pytest.fixture
def mount(site, tmp_path):
    """The store "far", with the packages x, y and z, on a mount that can be made to hang."""
    (tmp_path / "source").mkdir()
    for name in "xyz":
        site.add_bag(name, folder=tmp_path / "source")
    with ExitStack() as mounted:
        try:
            mount = mounted.enter_context(SlowMount(tmp_path / "source", tmp_path / "far"))
        except CannotMountError as error:
            pytest.skip(str(error))
        register(site.home, find_candidates(site.home, [mount.path]), who="test")
        yield mount


def add_store(site, name, path, *lines):
    with site.home.settings_file.open("a") as file:
        print("[[stores]]", f'name = "{name}"', f'path = "{path}"', *lines, sep="\n", file=file)


def resume(site, mount):
    """The short deadline goes too, since a busy machine could miss it."""
    file = site.home.settings_file
    file.write_text(re.sub(r"(?m)^timeout = .*\n", "", file.read_text()))
    mount.resume()


def checks(site):
    with AuditLog(site.home) as audit_log:
        return list(audit_log.checks())


def causes(output):
    return {one["id"]: one["cause_code"] for one in output["packages"]}


def wait_for_warning(site, code):
    def is_shown():
        concerns = site_standing(site.home).concerns
        return (code, "warning") in {(one.code, one.level) for one in concerns}

    wait_for(is_shown, code)


def wait_for_mail(mailbox, words):
    def has_come():
        return any(words in " ".join(mail.get_content().split()) for mail in mailbox.messages)

    wait_for(has_come, f"mail about {words}")


def start_audit(site, *arguments):
    command = [*ICAT, "audit", "--home", site.home.path, "--json", *arguments]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def is_stopped(pid):
    threads = Path(f"/proc/{pid}/task").iterdir()
    return all("State:\tT" in (thread / "status").read_text() for thread in threads)


def is_reading(site, package_id):
    with AuditLog(site.home) as audit_log:
        return any(
            key[0] == package_id and one.unfinished for key, one in audit_log.times().items()
        )


def test_a_mount_that_hangs_holds_up_no_other_store(site, mount, mailbox, settings):
    settings(ICAT_PATIENCE_STORE="1s", ICAT_SCHEDULE_WATCH="2s", ICAT_SCHEDULE_AUDIT="2s")
    site.configure(watch=True, settle="1s", interval="2s")
    add_store(site, "far", mount.path, 'timeout = "3s"', "watch = true")
    bag = site.add_bag("maps")
    site.register_store()
    mount.hang()
    with Server(site.home) as server:
        wait_for_mail(mailbox, "The store far does not answer")
        (bag / "data/maps.txt").write_text("Rot.")
        site.add_bag("new")
        wait_for_mail(mailbox, "changed: data/maps.txt")
        wait_for(lambda: "new" in site.sealed(), "the new bag in the healthy store")
        assert "far" in write_summary(site.home)[1]
        assert_concern(site.home, "store_hangs", "warning", "far", server=server)

        mount.resume()
        wait_for(
            lambda: "store_hangs" not in {one.code for one in site_standing(site.home).concerns},
            "the concern to end",
        )


def test_an_audit_by_hand_gives_up_on_a_store_that_hangs(site, mount):
    # A second copy, whose audit asks whether the first shares its storage.
    site.add_bag("x")
    site.register_store()
    # Inside the mount, so that even resolving the store's path hangs.
    add_store(site, "far", mount.path / "x", 'timeout = "1s"')
    add_store(site, "rest", mount.path, 'timeout = "1s"', "parallel = 1")
    mount.hang()
    run = icat(site.home.path, "audit", "--json")
    assert run.code == 3
    found = sorted((one["id"], one["cause_code"]) for one in run.json["packages"])
    assert found == [("x", ""), *((name, "read-stalled") for name in "xyz")]
    assert icat(site.home.path, "status").code == 0


def test_after_two_stalls_in_a_row_the_rest_of_a_store_is_not_waited_for(site, mount):
    add_store(site, "far", mount.path, 'timeout = "1s"', "parallel = 1")
    mount.hang()
    found = causes(icat(site.home.path, "audit", "--json").json)
    assert found == {"x": "read-stalled", "y": "read-stalled", "z": "store-stalled"}
    resume(site, mount)
    assert list(causes(icat(site.home.path, "audit", "--json").json)) == ["z", "x", "y"]


def test_looks_at_a_store_that_hangs_leave_few_processes_behind(site, mount):
    add_store(site, "far", mount.path, 'timeout = "0.2s"')
    before = len(children_of(os.getpid()))
    mount.hang()
    for _ in range(6):
        stores.watch(site.home)
    assert len(children_of(os.getpid())) <= before + 2

    resume(site, mount)

    def has_ended():
        stores.watch(site.home)
        return not kept_concerns(site.home, "store_hangs")

    wait_for(has_ended, "the concern to end")


def test_a_package_that_outlasts_its_reader_is_named_and_goes_to_the_back(site, mount, mailbox):
    add_store(site, "far", mount.path, 'timeout = "3s"')
    mount.hang("x/data")
    found = causes(icat(site.home.path, "audit", "--json").json)
    assert found == {"x": "read-stalled", "y": "", "z": ""}
    assert_concern(site.home, "package_stuck", "warning", "Reading x hangs")
    assert "package_unchecked" in alerted(site.home)
    assert "x: The read made no progress" in site.messages()[0]["body"]

    resume(site, mount)
    assert list(causes(icat(site.home.path, "audit", "--json").json)) == ["y", "z", "x"]
    assert_no_concern(site.home, "package_stuck", "package_unchecked")


def test_a_package_that_kills_its_reader_is_named_and_the_others_are_read(site):
    site.configure(rate="20 kB")
    site.add_bag("films", 5_000_000)
    rotten = site.add_bag("notes")
    site.register_store()
    (rotten / "data/notes.txt").write_text("Rot.")
    with start_audit(site) as audit:
        wait_for(lambda: is_reading(site, "films"), "the attempt to be on record")
        (reader,) = wait_for(lambda: children_of(audit.pid), "the reader")
        os.kill(reader, signal.SIGKILL)
        assert '"cause_code": "reader-died"' in audit.communicate()[0]
    assert {one.id: one.result for one in checks(site)} == {
        "films": "unchecked",
        "notes": "damaged",
    }
    assert_concern(site.home, "package_stuck", "warning", "films")


def test_a_package_that_its_worker_never_finishes_is_named_and_rot_is_announced(
    site, mailbox, settings
):
    settings(ICAT_SCHEDULE_WATCH="1s")
    site.configure(rate="20 kB")
    site.add_bag("films", 5_000_000)
    rotten = site.add_bag("maps")
    site.register_store()
    (rotten / "data/maps.txt").write_text("Rot.")

    def attempts():
        with AuditLog(site.home) as audit_log:
            return sum(
                one.unfinished for key, one in audit_log.times().items() if key[0] == "films"
            )

    with Server(site.home) as server:
        for attempt in (1, 2, 3):
            wait_for(lambda attempt=attempt: attempts() == attempt, f"attempt {attempt}")
            if attempt == 2:
                wait_for_mail(mailbox, "changed: data/maps.txt")
                assert not site.jobs.recent(["done"], "audit")
            (worker,) = workers_of(server, "bulk")
            readers = wait_for(lambda worker=worker: children_of(worker), "the reader")
            os.kill(worker, signal.SIGKILL)
            wait_for(lambda readers=readers: not any(map(is_alive, readers)), "the reader to end")
        wait_for_mail(mailbox, "films: Its audit was started 3 times")
        assert_concern(site.home, "package_stuck", "warning", "films")


def test_a_long_audit_of_one_store_does_not_keep_another_waiting(site, settings, tmp_path):
    settings(ICAT_SCHEDULE_AUDIT="1s")
    site.add_bag("maps")
    site.register_store()
    site.add_bag("films", 5_000_000, folder=site.inbox)
    register(site.home, find_candidates(site.home, [site.inbox]), who="test")
    site.configure(interval="1s")
    add_store(site, "slow", site.inbox, 'rate = "1 kB"')
    with Server(site.home):
        wait_for(lambda: len(checks(site)) >= 3, "three audits of the quick store")
        assert is_reading(site, "films")
    assert {one.id for one in checks(site)} == {"maps"}


def test_frozen_workers_are_announced_and_so_are_the_audits_that_they_leave(
    site, mailbox, settings
):
    settings(ICAT_PATIENCE_WORKER="8s", ICAT_PATIENCE_STORE="1s", ICAT_JOBS_SWEEP="0.2s")
    settings(ICAT_SCHEDULE_WATCH="2s", ICAT_SCHEDULE_AUDIT="4s")
    site.configure(interval="1s")
    site.add_bag("maps")
    site.register_store()
    with Server(site.home) as server:
        wait_for(lambda: checks(site), "an audit")
        workers = workers_of(server)
        try:
            # With the databases in hand, so that no worker is frozen in the midst of a write.
            with ExitStack() as held:
                held.enter_context(site.home.files.lock(site.home.path / "standing/announce.lock"))
                for file in (
                    site.home.path / "jobs/jobs.sqlite",
                    site.home.audit_log / "ledger.sqlite",
                ):
                    database = held.enter_context(closing(sqlite3.connect(file, timeout=60)))
                    database.execute("BEGIN EXCLUSIVE")
                for pid in workers:
                    os.kill(pid, signal.SIGSTOP)
                wait_for(lambda: all(map(is_stopped, workers)), "the workers to freeze")
            wait_for_mail(mailbox, "A worker is frozen")
            wait_for_warning(site, "audits_stalled")
            wait_for_mail(mailbox, "Audits do not advance in vault")
            assert_concern(site.home, "worker_frozen", "warning", "bulk")
            assert_concern(site.home, "audits_stalled", "warning", "vault")
        finally:
            for pid in workers:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGCONT)
        codes = {"worker_frozen", "audits_stalled"}
        wait_for(
            lambda: codes.isdisjoint(one.code for one in site_standing(site.home).concerns),
            "both concerns to end",
        )
    later = site_standing(site.home, time.time() + 60).concerns
    assert ("worker_silent", "warning") in {(one.code, one.level) for one in later}


def test_a_suspended_audit_is_named_and_holds_only_its_own_store(site, mailbox, settings):
    settings(ICAT_PATIENCE_WORKER="2s")
    site.add_bag("films", 5_000_000)
    site.register_store()
    site.add_bag("maps", folder=site.inbox)
    register(site.home, find_candidates(site.home, [site.inbox]), who="test")
    site.configure(rate="1 kB")
    add_store(site, "inbox", site.inbox)
    with start_audit(site, "--store", "vault") as audit:
        try:
            wait_for(lambda: is_reading(site, "films"), "the audit to start")
            with closing(
                sqlite3.connect(site.home.audit_log / "ledger.sqlite", timeout=60)
            ) as held:
                held.execute("BEGIN IMMEDIATE")
                audit.send_signal(signal.SIGSTOP)
                os.waitpid(audit.pid, os.WUNTRACED)
            wait_for_warning(site, "audit_suspended")
            assert_concern(site.home, "audit_suspended", "warning", audit.pid, "vault")
            assert "audit_suspended" in alerted(site.home)
            assert causes(icat(site.home.path, "audit", "--due", "--json").json) == {"maps": ""}
            assert icat(site.home.path, "audit", "--due").code == 3
        finally:
            audit.kill()
    assert_no_concern(site.home, "audit_suspended")


def test_an_empty_mount_point_is_noticed_with_nothing_due(site, mailbox, settings, tmp_path):
    site.configure()
    site.add_bag("maps")
    site.register_store()
    assert icat(site.home.path, "audit").code == 0
    site.store.rename(tmp_path / "unmounted")
    site.store.mkdir()
    with Server(site.home):
        wait_for(
            lambda: "store_absent" in {one.code for one in site_standing(site.home).concerns},
            "the look at the start",
        )
    assert_concern(site.home, "store_absent", "notice", "is empty, but should hold 1 package")
    assert site.messages() == []
    assert "store_absent" in alerted(site.home, time.time() + 3601)
    settings(ICAT_PATIENCE_STORE="0.1s")
    assert_concern(site.home, "store_absent", "warning", "vault")

    (tmp_path / "unmounted").replace(site.store)
    stores.watch(site.home)
    assert_no_concern(site.home, "store_absent", "audits_stalled")


def test_a_scheduled_audit_walks_the_catalog_only_if_something_may_be_due(site, monkeypatch):
    walks, reindex = [], AuditLog.reindex
    monkeypatch.setattr(AuditLog, "reindex", lambda *a: walks.append(1) or reindex(*a))

    def scheduled():
        walks.clear()
        before = len(checks(site))
        enqueue(site.home, "audit", asked_by="schedule")
        run_jobs(site.home)
        return bool(walks), len(checks(site)) - before

    site.add_bag("maps")
    site.register_store()
    # The first audit, the day's spot check, a walk that finds nothing, and then none.
    assert [scheduled() for _ in range(4)] == [(True, 1), (True, 1), (True, 0), (False, 0)]
    site.add_bag("notes")
    site.register_store()
    assert [scheduled() for _ in range(3)] == [(True, 1), (True, 0), (False, 0)]
    for file in site.home.audit_log.iterdir():
        file.unlink()
    assert scheduled() == (True, 2)
