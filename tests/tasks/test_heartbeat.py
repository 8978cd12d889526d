"""The heartbeat reaches its monitor only while audits really advance."""

import time

import pytest

from icat_plugin.concerns import kept_concerns
from icat_plugin.jobs.kind import Queue
from icat_plugin.jobs.table import JobProgress
from tasks.engine.queueing import enqueue
from tasks.engine.runner import Runner
from tests.support.proxies import receiver
from tests.support.servers import Server, run_jobs, wait_for


@pytest.fixture
def monitor(site, settings):
    site.configure()
    site.add_bag("maps")
    site.register_store()
    with receiver() as server:
        settings(ICAT_ALERTS_HEARTBEAT_URL=f"http://127.0.0.1:{server.port}/s3cret")
        yield server


def run(site, *kinds):
    for kind in kinds:
        enqueue(site.home, kind, asked_by="schedule")
        run_jobs(site.home)


def test_serve_calls_after_each_audit_and_stops_when_the_store_is_gone(site, monitor):
    def beats_end():
        seen, since = len(monitor.gets), time.time()
        for _ in range(2):
            wait_for(lambda at=since: site.jobs.last_successes()["heartbeat"] > at, "a heartbeat")
            since = time.time()
        return len(monitor.gets) == seen

    with Server(site.home, env={"ICAT_SCHEDULE_AUDIT": "1s", "ICAT_PATIENCE_STORE": 0}) as server:
        wait_for(lambda: len(monitor.gets) > 1, "two heartbeats")
        site.store.rename(site.inbox)
        enqueue(site.home, "audit", {"all": True}, asked_by="ada")
        wait_for(beats_end, "the heartbeats to end")
        site.inbox.rename(site.store)
        enqueue(site.home, "audit", {"all": True}, asked_by="ada")
        seen = len(monitor.gets)
        wait_for(lambda: len(monitor.gets) > seen, "the heartbeats to return")
    assert set(monitor.gets) == {"/s3cret"}
    assert "s3cret" not in server.log


def test_each_heartbeat_needs_an_audit_of_its_own(site, monitor):
    run(site, "heartbeat")
    assert monitor.gets == []
    run(site, "audit", "heartbeat", "heartbeat")
    assert len(monitor.gets) == 1


def test_an_overdue_copy_holds_the_heartbeat_back(site, monitor):
    site.configure(interval="1ms")
    run(site, "audit", "heartbeat")
    assert monitor.gets == []


def test_a_long_audit_counts_only_while_it_reads_further(site, monitor):
    enqueue(site.home, "audit", asked_by="schedule")
    job = site.jobs.claim(Queue.BULK, "bulk-0")
    beats = []
    for done in (1, 2, 2, 3):
        site.jobs.save_progress(job.id, JobProgress(done, 9))
        enqueue(site.home, "heartbeat", asked_by="schedule")
        Runner(site.home).drain(Queue.SEALS)
        beats.append(len(monitor.gets))
    assert beats == [0, 1, 1, 2]


def test_a_monitor_that_fails_is_a_concern_until_it_answers(site, monitor):
    monitor.status = 500
    run(site, "audit", "heartbeat")
    (concern,) = kept_concerns(site.home, "heartbeat_fails")
    assert "answered 500" in concern.message
    assert "s3cret" not in repr(concern)
    monitor.status = 200
    run(site, "audit", "heartbeat")
    assert kept_concerns(site.home, "heartbeat_fails") == []
