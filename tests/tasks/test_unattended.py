"""The whole site, on real workers, with Redis and with the embedded transport."""

import os
import signal
import sys

import pytest
from redis import Redis as RedisClient

import tasks
from bagit_hooks.audit_log.log import AuditLog
from tasks.engine.queueing import enqueue, queue_registration
from tests.support.bags import make_bag, write_tree
from tests.support.command import icat
from tests.support.servers import Process, Server, Worker, finished, running, wait_for
from tests.tasks.sites import workers_of


def times_audited(site, package_id):
    with AuditLog(site.home) as audit_log:
        return len(list(audit_log.checks(id=package_id)))


def test_dropped_and_queued_bags_are_sealed_and_a_half_copied_one_waits(site, transport, mailbox):
    site.configure(watch=True, settle="2s")
    whole = make_bag()
    last_file = {"data/letter.txt": whole["data/letter.txt"]}
    with Server(site.home):
        write_tree(site.store / "slow", whole | {"data/letter.txt": b"Thi"})
        site.add_bag("dropped")
        queued = icat(
            site.home.path, "register", "--queue", site.add_bag("sent", folder=site.inbox)
        )
        assert queued.code == 0, queued.err
        wait_for(lambda: site.sealed() == {"dropped", "sent"}, "two bags to be sealed")
        wait_for(lambda: any("half copied" in job.error for job in site.jobs.recent()), "a wait")
        assert "slow" not in site.packages()

        write_tree(site.store / "slow", last_file)
        wait_for(lambda: "slow" in site.sealed(), "the finished copy to be sealed")
    assert site.events() == {name: ["registered"] for name in ("dropped", "sent", "slow")}
    assert site.messages() == []


def test_damage_brings_one_email_that_names_the_file(site, transport, mailbox, tmp_path):
    site.configure(interval="1s")
    bags = [site.add_bag(name) for name in ("maps", "letters")]
    site.register_store()
    with Server(site.home):
        wait_for(lambda: times_audited(site, "maps"), "a first audit")
        assert site.messages() == []

        forged = tmp_path / "forged"
        forged.write_text("Forged.")
        forged.rename(bags[0] / "data/maps.txt")
        wait_for(lambda: mailbox.messages, "the e-mail")
        seen = times_audited(site, "maps")
        wait_for(lambda: times_audited(site, "maps") >= seen + 2, "two more audits")
    (mail,) = mailbox.messages
    assert len(site.messages()) == 1
    assert "1 package is damaged" in mail["Subject"]
    assert "changed: data/maps.txt" in mail.get_content()
    assert "letters" not in mail.get_content()


def test_jobs_outlive_kill_9_of_the_worker_and_are_recorded_once(site, transport, settings):
    settings(ICAT_SCHEDULE_ENABLED="false")
    site.configure(rate="200 kB")
    names = [f"bag-{number}" for number in range(8)]
    for name in names:
        site.add_bag(name, 20_000_000 if name == names[-1] else 100_000)
    with Server(site.home) as server:
        (job,) = queue_registration(site.home, [site.store], None, "test")
        wait_for(site.packages, "the first bags")
        (worker,) = workers_of(server, "bulk")
        site.configure()  # Only the next attempt is free of the rate, which the last bag outlasts.
        os.kill(worker, signal.SIGKILL)
        assert len(site.packages()) < len(names)

        done = finished(site.home, job.id)
        wait_for(lambda: site.sealed() == set(names), "every bag to be sealed")
    assert (done.state, done.attempts) == ("done", 2)
    assert site.events() == {name: ["registered"] for name in names}


def test_jobs_outlive_a_redis_that_is_emptied_down_or_restarted(site, redis, sure_wakes):
    tasks.on_bag_ingested(site.add_bag("emptied"), site.home)
    with RedisClient.from_url(redis.url) as client:
        wait_for(lambda: client.keys("*:icat.ingest"), "the message to be in Redis")
        client.flushall()
    with Worker(site.home):
        wait_for(lambda: site.sealed() == {"emptied"}, "the job whose message was lost")
        redis.kill()
        tasks.on_bag_ingested(site.add_bag("down"), site.home)
        wait_for(lambda: "down" in site.sealed(), "the job that came while Redis was down")
        redis.start()
        tasks.on_bag_ingested(site.add_bag("restarted"), site.home)
        wait_for(lambda: "restarted" in site.sealed(), "the job after the restart")
    assert site.events() == {name: ["registered"] for name in ("emptied", "down", "restarted")}


def test_a_bag_queued_during_a_long_audit_does_not_wait_for_it(site, transport, settings):
    settings(ICAT_SCHEDULE_ENABLED="false")
    site.configure(rate="10 kB")
    site.add_bag("films", 5_000_000)
    site.register_store()
    with Server(site.home):
        audit = enqueue(site.home, "audit", {"all": True}, asked_by="test")
        wait_for(lambda: site.is_under_way(audit.id), "the audit to start")

        tasks.on_bag_ingested(site.add_bag("new", folder=site.inbox), site.home)
        wait_for(lambda: "new" in site.sealed(), "the seal")
        assert site.is_under_way(audit.id)
    stopped = site.jobs.get(audit.id)
    assert (stopped.state, stopped.attempts) == ("queued", 0)


@pytest.mark.usefixtures("sure_wakes")
def test_plain_celery_worker_and_beat_run_on_messages_alone(site, transport, settings, tmp_path):
    settings(ICAT_HOME=site.home.path, ICAT_JOBS_SWEEP="1h", ICAT_SCHEDULE_SEAL_DELAY=0)
    settings(CELERY_BROKER_URL="memory://")
    celery = [sys.executable, "-m", "celery", "-A", "tasks"]
    worker = Process([*celery, "worker", "-l", "info"], ready_text="ready.", cwd=tmp_path)
    beat = Process([*celery, "beat", "-l", "info"], ready_text="beat: Starting", cwd=tmp_path)
    with running(worker, beat):
        tasks.on_bag_ingested(site.add_bag("maps"))
        wait_for(lambda: site.sealed() == {"maps"}, "the seal")
        wait_for(lambda: times_audited(site, "maps"), "the scheduled audit")
        assert finished(site.home, tasks.on_fixity_check("maps")).result["result"] == "ok"
    assert "Task icat.register" in worker.log
