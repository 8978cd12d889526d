"""A running `icat serve` neither stops nor falls silent, whatever befalls its parts."""

import os
import signal
import socket
import time
from contextlib import contextmanager, suppress

import pytest

from icat_admin.settings import check_settings
from icat_plugin.base.errors import UsageError
from icat_plugin.concerns import Concern, keep_concern
from icat_plugin.jobs.database import writing
from icat_plugin.jobs.kind import Queue
from icat_plugin.jobs.presence import has_worker
from tasks.alerts.announce import DELIVERY, raise_alert, unsent_messages
from tasks.engine.queueing import enqueue
from tasks.engine.watchdog import Watchdog
from tasks.settings import schedule_settings
from tests.support import standing
from tests.support.proxies import receiver
from tests.support.servers import Server, finished, wait_for
from tests.support.standing import assert_concern, assert_no_concern
from tests.tasks.sites import workers_of

YEAR = 365 * 86400


@pytest.fixture(autouse=True)
def brisk(settings):
    settings(ICAT_JOBS_SWEEP="50ms", ICAT_JOBS_RETRY_AFTER="200ms", ICAT_SCHEDULE_WATCH="1s")


@pytest.fixture
def stocked(site):
    site.configure()
    site.add_bag("maps")
    site.register_store()
    return site


def add_settings(site, text):
    with site.home.settings_file.open("a") as file:
        file.write(text)


def mail_with(mailbox, words):
    def found():
        return [mail for mail in mailbox.messages if words in mail["Subject"] + mail.get_content()]

    return wait_for(found, f"a mail with {words!r}")


@contextmanager
def frozen(server, site):
    wait_for(lambda: has_worker(site.home), "the worker")
    with writing(site.home):  # So that no worker is frozen with the table's lock.
        workers = workers_of(server)
        for worker in workers:
            os.kill(worker, signal.SIGSTOP)
    try:
        yield
    finally:
        for worker in workers:
            os.kill(worker, signal.SIGCONT)


def test_audits_and_seals_go_on_after_a_clock_that_was_ahead(stocked, tmp_path):
    site, wrong = stocked, tmp_path / "wrong-clock"
    wrong.mkdir()
    (wrong / "sitecustomize.py").write_text(
        f"import time\nreal = time.time\ntime.time = lambda: real() + {YEAR}\n"
    )
    path = os.pathsep.join([str(wrong), os.environ.get("PYTHONPATH", "")])
    env = {"PYTHONPATH": path, "ICAT_SCHEDULE_SEAL_DELAY": "1h"}
    with Server(site.home, env=env):
        bag = enqueue(site.home, "register", {"paths": [str(site.add_bag("deeds"))]}, asked_by="a")
        assert finished(site.home, bag.id).state == "done"
        audit = enqueue(site.home, "audit", {"ids": ["maps"]}, asked_by="ada")
        finished(site.home, audit.id)
        finished(site.home, enqueue(site.home, "seal", asked_by="ada", key="now").id)
    assert site.jobs.recent(["queued"], "seal")[0].not_before > time.time() + YEAR / 2
    assert "audit" not in site.jobs.last_successes()
    assert_concern(site.home, "clock_wrong", "notice", "in the future")

    (site.store / "maps/data/maps.txt").write_text("rot")
    with Server(site.home):
        wait_for(lambda: not site.jobs.recent(["queued"], "seal"), "the postponed seal")
        wait_for(lambda: any("maps.txt" in one["body"] for one in site.messages()), "the rot")
    assert site.sealed() == {"maps", "deeds"}


@pytest.mark.parametrize("typo", ['[schedule]\naudit = "30 minuets"\n', "[audit]\nintervall = 1\n"])
def test_a_typo_leaves_the_last_good_settings_in_force(stocked, mailbox, settings, typo):
    site = stocked
    site.configure(interval="1s")
    good = site.home.settings_file.read_text()
    settings(ICAT_ADMIN_TOKEN="sesame")
    with Server(site.home) as server:
        workers = wait_for(lambda: workers_of(server), "a worker")
        add_settings(site, typo)
        for worker in workers:  # Those that take their place have never seen a good file.
            os.kill(worker, signal.SIGKILL)
        (site.store / "maps/data/maps.txt").write_text("rot")
        mail_with(mailbox, "data/maps.txt")
        mail_with(mailbox, "The settings file cannot be used")
        enqueue(site.home, "summary", asked_by="ada")
        assert "(settings_mistake)" in mail_with(mailbox, "Standing: ")[0].get_content()
        for place in (standing.status, standing.doctor, standing.overview, standing.metrics):
            assert ("settings_mistake", "warning") in place(site.home, server).concerns
        site.home.settings_file.write_text(good)
        for place in (standing.overview, standing.metrics):
            assert ("settings_mistake", "warning") not in place(site.home, server).concerns
    assert "Traceback" not in server.log


def test_only_settings_that_have_lasted_are_fallen_back_on(site):
    file = site.home.settings_file
    file.write_text("[schedule]\naudit = 7\n")
    home = site.home.for_service(check_settings)
    file.write_text("")
    assert schedule_settings(home).audit == 1800
    file.write_text("[schedule]\naudit = x\n")
    assert schedule_settings(home.for_operation()).audit == 7
    assert "not valid TOML" in str(home.good_settings.mistake())
    file.unlink()
    assert schedule_settings(home).audit == 7
    assert "is gone" in str(home.good_settings.mistake())
    file.write_text("[schedule]\naudit = 9\n")
    assert (schedule_settings(home).audit, home.good_settings.mistake()) == (9, None)


@pytest.mark.parametrize("setting", ["audit = 0", "enabled = false"])
def test_a_site_that_never_audits_is_not_all_well(stocked, mailbox, setting):
    site = stocked
    add_settings(site, f"[schedule]\n{setting}\n")
    with Server(site.home) as server:
        assert_concern(site.home, "schedule_off", "notice", "Nothing is audited", server=server)
        assert ("package_not_audited", "notice") in standing.overview(site.home, server).concerns
        assert mailbox.messages == [], "what was switched off on purpose raises no alert"
        site.configure()
        wait_for(lambda: "audit" in site.jobs.last_successes(), "an audit")
    assert_no_concern(site.home, "schedule_off", "package_not_audited")


def test_a_webhook_that_fails_is_a_notice_and_then_announced_by_mail(site, mailbox, settings):
    with receiver() as webhook:
        webhook.status = 500
        settings(ICAT_ALERTS_WEBHOOK_URL=f"http://127.0.0.1:{webhook.port}/")
        with Server(site.home):
            raise_alert(site.home, "disk", "The disk is full")
            wait_for(lambda: len(webhook.posts) > 3, "several tries")
            assert_concern(site.home, "alert_undelivered", "notice", "by webhook")
            add_settings(site, "[patience]\nalert = 1\n")
            mail_with(mailbox, "could not be sent by webhook")
            assert_concern(site.home, "alert_undelivered", "warning")
            webhook.status = 200
            for job in unsent_messages(site.home):
                with suppress(UsageError):  # It is being sent.
                    site.jobs.retry(job.id)
            wait_for(lambda: not unsent_messages(site.home), "the delivery")
            assert_no_concern(site.home, "alert_undelivered")


def test_an_alert_waits_for_a_channel_and_outlasts_a_webhook_that_fails(site):
    raise_alert(site.home, "disk", "The disk is full")
    with receiver() as webhook, Server(site.home):
        wait_for(lambda: "waits for" in site.jobs.recent(kind=DELIVERY)[-1].error, "the wait")
        assert_concern(site.home, "alerts_off", "notice", "1 message")
        webhook.status = 500
        add_settings(site, f'[alerts]\nwebhook_url = "http://127.0.0.1:{webhook.port}/"\n')
        wait_for(lambda: len(webhook.posts) > 1, "a second try")
        webhook.status = 200
        wait_for(lambda: not site.jobs.recent(["queued", "running"], DELIVERY), "the delivery")
    assert not site.jobs.recent(["failed"])
    assert len({post["id"] for post in webhook.posts if post["subject"] == "The disk is full"}) == 1


def test_a_webhook_that_stalls_holds_up_no_mail(site, mailbox, settings):
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        deaf.settimeout(60)
        settings(ICAT_ALERTS_WEBHOOK_URL=f"http://127.0.0.1:{deaf.getsockname()[1]}/")
        with Server(site.home, env={"ICAT_JOBS_SWEEP": "1s"}):
            raise_alert(site.home, "first", "The first")
            with deaf.accept()[0]:
                for number in range(6):
                    raise_alert(site.home, f"disk {number}", f"Disk {number} is full")
                mail_with(mailbox, "Disk 5")
                hooks = [job for job in site.jobs.recent() if job.key.startswith("webhook")]
                assert sum(job.attempts for job in hooks) < 3


def test_a_corrupt_job_table_is_announced_once_by_each_channel(stocked, mailbox, settings):
    site, table = stocked, stocked.home.path / "jobs/jobs.sqlite"
    with receiver() as webhook:
        webhook.status = 500
        settings(ICAT_ALERTS_WEBHOOK_URL=f"http://127.0.0.1:{webhook.port}/")
        with Server(site.home):
            wait_for(lambda: "audit" in site.jobs.last_successes(), "the first audit")
            with writing(site.home):
                (rotten := table.with_name("rotten")).write_bytes(b"rot" * 5000)
            rotten.replace(table)
            mail_with(mailbox, "The job table cannot be used")
            wait_for(lambda: len(webhook.posts) > 2, "the webhook to be tried again")
            assert_concern(site.home, "state_unreadable", "warning", "jobs.sqlite")
            keep_concern(site.home, Concern("trial", "damage", "A disk rots", "It does.", "Look."))
            mail_with(mailbox, "A disk rots")
            table.unlink()
            wait_for(lambda: "audit" in site.jobs.last_successes(), "audits to go on")
    (mail,) = mail_with(mailbox, "The job table cannot be used")
    assert "Move it away" in mail.get_content()


def test_an_alert_that_was_lost_with_the_job_table_is_raised_again(site):
    keep_concern(site.home, Concern("trial", "damage", "A disk rots", "It does.", "Look."))
    assert standing.alerted(site.home) == ["trial"]
    table, watchdog = site.home.path / "jobs/jobs.sqlite", Watchdog(site.home)
    table.write_bytes(b"rot" * 5000)
    watchdog.look()
    watchdog.wait()
    table.unlink()
    assert standing.alerted(site.home) == []
    watchdog.look()
    assert standing.alerted(site.home) == ["trial"]


def test_serve_sends_what_frozen_workers_leave(site, mailbox):
    with Server(site.home) as server, frozen(server, site):
        raise_alert(site.home, "disk", "The disk is full")
        mail_with(mailbox, "The disk is full")


def test_a_message_is_taken_from_a_worker_that_froze_while_sending_it(site, mailbox):
    raise_alert(site.home, "disk", "The disk is full")
    site.jobs.claim(Queue.SEALS, "seals-0")
    for minutes, sent in ((9, 0), (11, 1), (30, 1)):
        watchdog = Watchdog(site.home, lambda minutes=minutes: time.time() + 60 * minutes)
        watchdog.look()
        watchdog.wait()
        assert len([m for m in mailbox.messages if "disk is full" in m["Subject"]]) == sent
