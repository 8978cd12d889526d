"""ICAT inside another ingest system, which has Celery and perhaps a `tasks` module of its own."""

import base64
import json
import subprocess
import sys
import uuid

import httpx
import pytest
from redis import Redis as RedisClient

import bagit_hooks
import tasks
from bagit_hooks.operations.withdraw import withdraw
from icat_plugin import TamperedError, UsageError
from tests.support.servers import Process, Server, finished, run_jobs, running, wait_for

HOST_CONFIG = """
task_serializer = "pickle"
accept_content = ["pickle"]
task_compression = "zlib"
task_always_eager = False
task_default_queue = "host"
"""
HOST_TASKS = """
import pathlib, celery
import bagit_hooks

app = celery.Celery("host")

@app.task(name="store")
def store(path, receipt):
    job = bagit_hooks.on_bag_ingested(path)
    check = bagit_hooks.on_fixity_check("maps")
    pathlib.Path(receipt).write_text(f"{job} {check} {celery.current_app.main}")
"""
HOST_PROGRAM = """
import logging, os, signal, sys, threading, warnings
import celery, kombu.serialization
from celery import signals

host = celery.Celery("host")
heard = []
signals.before_task_publish.connect(lambda **_: heard.append(1), weak=False)

def state():
    celery_signals = [one for one in vars(signals).values() if isinstance(one, signals.Signal)]
    return (
        celery.current_app.main,
        celery._state.default_app,
        sorted(host.tasks),
        host.conf.task_serializer,
        [len(one.receivers) for one in celery_signals],
        [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)],
        (logging.root.level, list(logging.root.handlers)),
        set(kombu.serialization.registry._disabled_content_types),
        dict(os.environ),
        threading.active_count(),
        len(heard),
    )

before = state()
import bagit_hooks, icat_plugin, tasks
tasks.on_bag_ingested(sys.argv[1])
bagit_hooks.register_bag(sys.argv[1])
app = tasks.app
assert app.conf.task_compression is None
for connection in (app.connection_for_read(), app.connection_for_write()):
    assert (connection.virtual_host, bool(connection.password)) == ("0", False)
assert state() == before, [pair for pair in zip(before, state()) if pair[0] != pair[1]]
"""


@pytest.fixture
def host(site, redis, tmp_path):
    """The folder and the variables of a host whose Celery has database 1 of the test's Redis."""
    folder, url = tmp_path / "host", redis.url.removesuffix("0") + "1"
    folder.mkdir()
    (folder / "hostconfig.py").write_text(HOST_CONFIG)
    names = ("BROKER_URL", "BROKER_READ_URL", "BROKER_WRITE_URL", "RESULT_BACKEND")
    env = {f"CELERY_{name}": url for name in names}
    env |= {"CELERY_CONFIG_MODULE": "hostconfig", "C_FORCE_ROOT": "1"}
    return folder, env | {"ICAT_HOME": str(site.home.path)}


def run_python(folder, *arguments):
    done = subprocess.run(
        [sys.executable, "-c", *map(str, arguments)], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_a_hosts_own_tasks_module_calls_the_hooks_from_its_worker(site, host, settings):
    (folder, env), bag = host, site.add_bag("maps")
    settings(env)
    (folder / "tasks.py").write_text(HOST_TASKS)
    celery = [sys.executable, "-m", "celery", "-A", "tasks", "worker", "-c", "1", "-l", "info"]
    theirs = Process([*celery, "--without-mingle"], ready_text="ready.", cwd=folder)
    with running(theirs, Server(site.home, cwd=folder)):
        receipt = folder / "receipt"
        run_python(folder, "import sys, tasks; tasks.store.delay(*sys.argv[1:])", bag, receipt)
        job, check, app = wait_for(lambda: receipt.exists() and receipt.read_text(), "it").split()
        assert (finished(site.home, int(job)).state, app) == ("done", "host")
        assert finished(site.home, int(check)).result["result"] == "ok"


def test_icat_changes_nothing_in_its_host_and_takes_none_of_its_settings(
    site, host, redis, settings
):
    folder, env = host
    settings(env)
    run_python(folder, HOST_PROGRAM, site.add_bag("maps"))
    with RedisClient.from_url(redis.url) as client:
        (queue,) = client.keys("icat:*:icat.ingest")
        message = json.loads(client.lindex(queue, 0))
    assert message["content-type"] == "application/json"
    assert json.loads(base64.b64decode(message["body"]))[0] == [1]


def test_an_invalid_bag_has_an_error_of_its_own_and_a_forged_catalog_has_not(site):
    assert bagit_hooks.register_bag(site.add_bag("maps"), site.home, id="M/1").id == "M/1"
    broken = site.add_bag("deeds")
    (broken / "data/deeds.txt").write_text("rot")
    with pytest.raises(bagit_hooks.InvalidBagError, match=r"deeds\.txt") as raised:
        bagit_hooks.register_bag(broken, site.home)
    assert isinstance(raised.value, TamperedError)
    assert raised.value.hint

    for file in filter(lambda path: path.is_file(), site.home.catalog.rglob("*")):
        file.write_bytes(bytes(byte ^ 1 for byte in file.read_bytes()))
    with pytest.raises(TamperedError) as raised:
        bagit_hooks.register_bag(site.add_bag("charts"), site.home)
    assert not isinstance(raised.value, bagit_hooks.InvalidBagError)


@pytest.mark.parametrize("path", [None, b"/srv/maps", "maps\0", "\ud800", 7, ""], ids=ascii)
def test_what_is_no_path_is_a_usage_error(site, path):
    for hook in (bagit_hooks.register_bag, bagit_hooks.on_bag_ingested, tasks.on_bag_ingested):
        with pytest.raises(UsageError):
            hook(path, site.home)
    assert site.jobs.recent() == []


@pytest.mark.parametrize("package_id", [None, b"maps"])
def test_what_is_no_id_is_a_usage_error(site, package_id):
    for hook in (bagit_hooks.audit_bag, bagit_hooks.on_fixity_check, tasks.on_fixity_check):
        with pytest.raises(UsageError, match="An id cannot"):
            hook(package_id, site.home)


@pytest.fixture
def client(site, settings):
    site.configure()
    settings(ICAT_HOOK_TOKEN="sesame", ICAT_HOOK_MAX_JOBS=2, ICAT_SCHEDULE_ENABLED="false")
    headers = {"Authorization": "Bearer sesame"}
    with (
        Server(site.home, "--no-worker") as server,
        httpx.Client(base_url=server.url, headers=headers, timeout=60, trust_env=False) as opened,
    ):
        yield opened


def post(client, path):
    return client.post("/hooks/bag", json={"path": str(path)})


def outcome(site, reply):
    assert reply.status_code == 202
    run_jobs(site.home)
    return site.jobs.get(reply.json()["job"])


def test_the_web_hook_registers_only_what_lies_in_a_store(site, client):
    bag, outside = site.add_bag("maps"), site.add_bag("secret", folder=site.inbox)
    (site.store / "link").symlink_to(outside)
    assert client.post("/hooks/bag", headers={"Authorization": "Bearer x"}).status_code == 401
    strays = (outside, site.inbox / "none", site.store / "link", f"{site.store}/../inbox/secret")
    for path in (*strays, "maps", "", f"{bag}\0", "~"):
        assert post(client, path).status_code == 400
    for body in (b"", b"[]", b'{"path": 1}', b'{"path": "\xff"}', b" " * 100_000):
        assert client.post("/hooks/bag", content=body).status_code == 400
    assert post(client, site.store / "none").status_code == 404
    assert site.jobs.recent() == []
    assert outcome(site, post(client, bag)).state == "done"

    swapped = site.add_bag("deeds")
    reply = post(client, swapped)
    swapped.rename(site.inbox / "deeds")
    swapped.symlink_to(outside)
    assert "none of the stores" in outcome(site, reply).error
    outcome(site, post(client, site.store))
    assert site.packages().keys() == {"maps"}


def test_the_web_hook_brings_back_no_withdrawn_copy(site, client):
    first, second = site.add_bag("maps"), site.add_bag("maps", folder=site.store / "mirror")
    for bag in (first, second):
        outcome(site, post(client, bag))
    withdraw(site.home, ["maps"], who="ada", reason="Retired.", at=str(second))
    for path in (second, site.store):
        assert outcome(site, post(client, path)).state == "done"
    assert [copy.place for copy in site.packages()["maps"].copies] == [str(first)]
    withdraw(site.home, ["maps"], who="ada", reason="Deaccessioned.")
    outcome(site, post(client, first))
    assert site.packages()["maps"].is_withdrawn


def test_each_web_hook_may_have_only_so_many_jobs(site, client):
    bags = [site.add_bag(name) for name in ("maps", "deeds", "charts")]
    assert [post(client, bag).status_code for bag in (*bags, bags[0])] == [202, 202, 429, 202]
    run_jobs(site.home)
    for bag in bags * 2:
        assert outcome(site, post(client, bag)).state == "done"
    assert len(site.jobs.recent(kind="register")) == 3, "older ones are forgotten"
    for route, status in (("archivematica", 200), ("api/fixity", 201)):
        replies = [client.post(f"/hooks/{route}/{uuid.uuid4()}") for _ in range(3)]
        assert [reply.status_code for reply in replies] == [status, status, 429]
    assert "hook.max_jobs" in replies[-1].json()["hint"]
