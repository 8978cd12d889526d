"""A hook returns whatever the broker does, and leaves no thread or process behind."""

import os
import signal
import socket
import threading
import time
from contextlib import suppress

import pytest
import trustme
from redis import Redis as RedisClient

import tasks
from tasks.broker import redis_deadline
from tests.support.servers import Redis, free_port, wait_for
from tests.tasks.sites import children_of


@pytest.fixture
def hook(site):
    def call():
        threads, children = set(threading.enumerate()), children_of(os.getpid()).keys()
        job_id = tasks.on_fixity_check("maps", site.home)
        assert set(threading.enumerate()) <= threads
        assert children_of(os.getpid()).keys() <= children
        assert site.jobs.get(job_id).state == "queued"

    return call


def test_a_hook_returns_while_redis_is_frozen(hook, redis, caplog):
    hook()  # Loads Celery.
    os.kill(redis.pid, signal.SIGSTOP)
    hook()
    assert "The broker was not reached" in caplog.text


def test_a_server_that_answers_byte_by_byte_is_cut_off(hook, settings, caplog):
    def dribble():
        with listener.accept()[0] as client, suppress(OSError):
            while True:
                client.sendall(b"+")
                time.sleep(0.05)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        settings(ICAT_BROKER_URL=f"redis://127.0.0.1:{listener.getsockname()[1]}/0")
        server = threading.Thread(target=dribble, daemon=True)
        server.start()
        hook()
        server.join(60)
    assert not server.is_alive()
    assert "The broker was not reached" in caplog.text


def test_a_name_lookup_that_hangs_is_ended(hook, redis, settings, monkeypatch, caplog):
    settings(ICAT_BROKER_URL=f"redis://localhost:{redis.port}/0")
    monkeypatch.setattr(redis_deadline, "_LOOKUP", "import time; time.sleep(600)")
    hook()
    assert "The broker was not reached" in caplog.text


def test_a_wake_goes_by_name_over_tls_to_a_trusted_server_only(hook, settings, tmp_path):
    authority, pem, ca_file = trustme.CA(), tmp_path / "redis.pem", tmp_path / "ca.pem"
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(pem)
    authority.cert_pem.write_to_path(ca_file)
    port = free_port()
    tls = ["--tls-port", port, "--tls-cert-file", pem, "--tls-key-file", pem]
    with (
        Redis(tmp_path / "redis", *tls, "--tls-auth-clients", "no") as server,
        RedisClient.from_url(server.url) as client,
    ):
        settings(ICAT_BROKER_URL=f"rediss://localhost:{port}/0")
        hook()
        settings(ICAT_BROKER_URL=f"rediss://127.0.0.1:{port}/0", ICAT_BROKER_CA_FILE=ca_file)
        hook()
        assert client.keys() == []

        settings(ICAT_BROKER_URL=f"rediss://localhost:{port}/0")
        wait_for(lambda: hook() or client.keys("icat:site-*:icat.*"), "the message")
