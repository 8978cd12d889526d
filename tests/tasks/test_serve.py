"""`icat serve`, its tokens and metrics, and the embedded transport."""

import base64
import os
import signal
import socket
import sqlite3
import ssl
import stat
import time
from contextlib import closing

import httpx
import pytest
import trustme
from prometheus_client.parser import text_string_to_metric_families
from starlette.requests import HTTPConnection

from bagit_hooks.audit_log.log import AuditLog
from icat_admin.web.metrics import exposition
from icat_admin.web.server import serve
from icat_admin.web.settings import WebSettings
from icat_admin.web.tokens import admin_token, admin_token_file, has_hook_token
from icat_plugin.base.errors import UsageError
from icat_plugin.jobs.kind import Queue
from icat_plugin.jobs.presence import has_worker
from tasks.alerts.look import site_standing
from tasks.engine.queueing import enqueue
from tasks.engine.runner import Runner
from tests.support.command import icat
from tests.support.servers import Server, finished, run_jobs, wait_for
from tests.tasks.sites import children_of, is_alive, workers_of


def samples(text):
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def test_serve_ignores_a_stray_tasks_py_and_rotten_messages_and_ends_its_children(site, tmp_path):
    (tmp_path / "tasks.py").write_text("raise SystemExit('the wrong tasks')")
    rotten = site.home.path / "jobs/messages/0.icat.seals.msg"
    rotten.parent.mkdir(parents=True)
    rotten.write_text('{"body": "half a mess')
    with Server(site.home, cwd=tmp_path) as server:
        (worker,) = wait_for(lambda: workers_of(server), "the worker")
        wait_for(lambda: not rotten.exists(), "the rotten message to be dropped")
        assert finished(site.home, enqueue(site.home, "tidy", asked_by="ada").id).state == "done"
        assert workers_of(server) == [worker], "an idle site needs one worker"

        os.kill(server.pid, signal.SIGTERM)
        wait_for(lambda: not is_alive(server.pid), "the server to end")
        assert not is_alive(worker)
        assert server.stop() == 0
    assert "Traceback" not in server.log


def test_a_worker_does_not_outlive_a_killed_server(site):
    with Server(site.home) as server:
        wait_for(lambda: has_worker(site.home), "the worker")
        os.kill(server.pid, signal.SIGKILL)
        wait_for(lambda: not has_worker(site.home), "the worker to end")


def test_the_bulk_worker_ends_when_idle_and_the_next_goes_on_from_what_it_knew(site, settings):
    settings(ICAT_JOBS_SWEEP="30ms", ICAT_SCHEDULE_ENABLED="false", ICAT_AUDIT_SPOT_CHECKS=0)
    site.add_bag("maps")
    site.register_store()
    assert icat(site.home.path, "audit").code == 0

    def has_walked_the_catalog():
        """Whether a scheduled audit, in a worker of its own, brings the index up to date."""
        with closing(sqlite3.connect(site.home.audit_log / "ledger.sqlite", 60)) as log, log:
            log.execute("UPDATE packages SET name = CAST('stale' AS BLOB)")
        enqueue(site.home, "audit", asked_by="schedule")
        wait_for(lambda: not site.jobs.recent(["queued", "running"], "audit"), "the audit")
        wait_for(lambda: not workers_of(server, "bulk"), "the idle worker to end")
        with AuditLog(site.home) as audit_log:
            return audit_log.name_of("maps") != "stale"

    with Server(site.home) as server:
        first = wait_for(lambda: workers_of(server, "seals"), "the worker for seals")
        assert [has_walked_the_catalog(), has_walked_the_catalog()] == [True, False]
        done = finished(site.home, enqueue(site.home, "audit", {"all": True}, asked_by="ada").id)
        assert (done.state, done.attempts) == ("done", 1)
        wait_for(lambda: not workers_of(server, "bulk"), "the idle worker to end")
        assert workers_of(server) == first
        # The sign of life that it has left behind never counts against the site.
        later = site_standing(site.home, time.time() + 3600).concerns
        assert not [one for one in later if one.code.startswith("worker") and "bulk" in one.detail]
    assert site.messages() == []
    assert "A worker ended" not in server.log
    assert "Traceback" not in server.log


def test_no_job_runs_or_starts_while_an_idle_worker_is_being_ended(site):
    runner, job = Runner(site.home), enqueue(site.home, "scrub", asked_by="ada")
    with runner.holding_every_slot(Queue.BULK) as is_idle:
        runner.drain(Queue.BULK)
        assert (is_idle, site.jobs.get(job.id).state) == (True, "queued")

    def try_meanwhile():
        with runner.holding_every_slot(Queue.BULK) as is_idle:
            assert not is_idle

    runner.run_chosen(Queue.BULK, "bulk-3", try_meanwhile)
    runner.drain(Queue.BULK)
    assert site.jobs.get(job.id).state == "done"


def test_over_tls_health_is_open_and_metrics_need_the_token(site, tmp_path):
    authority, pem = trustme.CA(), tmp_path / "site.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    trust = ssl.create_default_context()
    authority.configure_trust(trust)
    env = {"ICAT_WEB_TLS_CERTIFICATE": pem, "ICAT_WEB_TLS_KEY": pem}
    with (
        Server(site.home, "--no-worker", env=env) as server,
        httpx.Client(base_url=server.url, verify=trust, timeout=60) as client,
    ):
        token = admin_token(site.home)
        assert client.get("/healthz").status_code == 200
        for header in ({}, {"Authorization": "Bearer"}, {"Authorization": f"Bearer {token}x"}):
            assert client.get("/metrics", headers=header).status_code == 401
        reply = client.get("/metrics", headers={"Authorization": f"Bearer {token}"})
        assert samples(reply.text)["icat_packages",] == 0
        assert children_of(server.pid) == {}
    assert token not in server.log
    assert stat.S_IMODE(admin_token_file(site.home).stat().st_mode) == 0o600


def test_a_port_in_use_is_a_usage_error(site):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        run = icat(site.home.path, "serve", "--port", taken.getsockname()[1])
    assert run.code == 2
    assert "already in use" in run.err


def test_an_unusable_certificate_is_a_usage_error(site):
    with pytest.raises(UsageError, match=r"web\.tls_certificate"):
        serve(site.home, WebSettings("127.0.0.1", 0, site.store, site.store), with_worker=False)


@pytest.mark.parametrize(
    ("token", "header", "is_let_in"),
    [
        ("sésame", "Bearer sésame".encode(), True),
        ("a:b", b"basic " + base64.b64encode(b"anyone:a:b"), True),
        ("sesame", b"Basic " + base64.b64encode(b"sesame:"), False),
        ("sesame", b"Basic \xff", False),
        ("sesame", b"Token sesame", False),
        ("", b"Bearer ", False),
        ("", b"Basic " + base64.b64encode(b"anyone:"), False),
    ],
)
def test_the_hook_token(site, settings, token, header, is_let_in):
    settings(ICAT_HOOK_TOKEN=token)
    request = HTTPConnection({"type": "http", "headers": [(b"authorization", header)]})
    assert has_hook_token(request, site.home) is is_let_in


def test_metrics_show_when_audits_stop_and_outlast_the_catalog(site):
    site.configure(interval="1ms")
    site.add_bag("maps")
    site.register_store()
    before = samples(exposition(site.home).decode())
    assert before["icat_overdue_copies", "vault"] == 1
    assert before["icat_last_check_timestamp_seconds",] == 0

    started = time.time()
    enqueue(site.home, "audit", asked_by="ada")
    run_jobs(site.home)
    site.home.catalog.rename(site.inbox)
    after = samples(exposition(site.home).decode())
    assert after["icat_job_success_timestamp_seconds", "audit"] >= started
    assert after["icat_copies", "ok"] == 1
    assert (before["icat_readable", "catalog"], after["icat_readable", "catalog"]) == (1, 0)
