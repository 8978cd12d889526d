"""Two sites and another Celery application on one Redis database."""

import json
import shutil
import sys
import threading
from contextlib import closing

import pytest
from celery import Celery

import tasks
from bagit_hooks.reading.orders import ReadFacts, Reading, ReadOrder
from bagit_hooks.stores import wire
from icat_admin.cli import main
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from icat_plugin.peers.identity.site import set_up_site
from tasks.broker.connection import broker_config
from tasks.broker.site_code import code_to_serve, site_code
from tasks.engine.queueing import enqueue
from tasks.hashing import link, worker
from tasks.settings import broker_settings
from tests.support.command import icat
from tests.support.servers import Process, Worker, finished, run_jobs, running, wait_for
from tests.tasks.sites import Site

# A real hash-only worker on a machine that has other storage mounted at the same path.
ELSEWHERE = """
import sys
from msgspec.structs import replace
from icat_admin.cli import main
from tasks.hashing import worker

def reader(home, real=worker.local_reader):
    return lambda order, paid: real(home)(replace(order, place=sys.argv[1]), paid)

worker.local_reader = reader
sys.exit(main(["worker", "--hash-only", "--home", sys.argv[2]]))
"""


@pytest.fixture
def client(site, redis):
    with closing(link.open_redis(broker_settings(site.home))) as client:
        yield client


@pytest.fixture
def other(tmp_path):
    (tmp_path / "other").mkdir()
    return Site(tmp_path / "other")


def audit(site):
    job = enqueue(site.home, "audit", {"all": True}, asked_by="test")
    run_jobs(site.home)
    return site.jobs.get(job.id).result["totals"]


def broker_findings(home, capsys):
    main(["doctor", "--home", str(home.path), "--json"])
    checks = json.loads(capsys.readouterr().out)["checks"]
    return [(one["result"], one["message"]) for one in checks if one["topic"] == "broker"]


def test_a_namesakes_worker_cannot_pass_a_damaged_bag(site, other, client, tmp_path, capsys):
    for one in (site, other):
        set_up_site(one.home, "archive")
        one.add_bag("maps")
        one.register_store()
    (site.store / "maps/data/maps.txt").write_text("Rotten.")
    command = [sys.executable, "-c", ELSEWHERE, other.store / "maps", tmp_path / "remote"]
    with Process(command, {"ICAT_BROKER_SITE": site_code(other.home)}) as theirs:
        wait_for(link.WorkerList(client, site_code(other.home)).slots, "the worker to sign in")
        assert audit(site) == {"damaged": 1}
        assert "Reading " not in theirs.log
        assert audit(other) == {"ok": 1}
        assert "Reading " in theirs.log

        (_, ours), (result, message) = broker_findings(site.home, capsys)
        assert f"0 hash-only workers. The site code is {site_code(site.home)}" in ours
        assert (result, "other site codes" in message) == ("warning", True)
        assert [result for result, _ in broker_findings(other.home, capsys)] == ["ok"]
        assert theirs.stop() == 0
    assert link.WorkerList(client, site_code(other.home)).slots() == {}


def test_a_worker_of_release_0_1_gets_no_order_and_doctor_says_so(site, client, capsys):
    site.add_bag("maps")
    site.register_store()
    client.zadd("icat:v1:hashers", {"2 old": client.time()[0] + 3600})
    assert audit(site) == {"ok": 1}
    assert client.keys("*hash.old*") == []
    assert "1 hash-only worker of release 0.1" in broker_findings(site.home, capsys)[1][1]


def test_a_worker_reads_only_for_its_own_site_and_leaves_no_thread(site, other, client):
    order, asked = wire.encode_order(ReadOrder("/a")).decode(), []
    link.Stream(client, site_code(site.home), "ticket").open()
    threads = set(threading.enumerate())

    def read(order, on_bytes):
        asked.append(order.place)
        return Reading(ReadFacts("whole"))

    for home, expected in ((other.home, []), (site.home, ["/a"])):
        worker.answer(link.Stream(client, site_code(home), "ticket"), read, order)
        assert set(threading.enumerate()) <= threads
        assert asked == expected


@pytest.mark.usefixtures("sure_wakes")
def test_workers_hear_only_their_own_sites_messages_and_shutdown(site, other, client, settings):
    settings(ICAT_JOBS_SWEEP="1h")
    site.add_bag("maps")
    site.register_store()
    code = site_code(site.home)
    with (
        running(Worker(site.home), Worker(site.home, "--hash-only")) as workers,
        Celery(broker=broker_settings(site.home).url.reveal(), set_as_current=False) as stranger,
        Celery(set_as_current=False) as neighbour,
        Celery(set_as_current=False) as ours,
    ):
        neighbour.conf.update(broker_config(other.home))
        ours.conf.update(broker_config(site.home))

        def both_answer():
            return len(ours.control.ping(timeout=2, limit=2)) == 2

        wait_for(both_answer, "both workers to listen")
        wait_for(link.WorkerList(client, code).slots, "the hash-only worker to sign in")
        tasks.on_fixity_check("theirs", other.home)
        stranger.control.shutdown()
        neighbour.control.shutdown()

        assert finished(site.home, tasks.on_fixity_check("maps", site.home)).state == "done"
        wait_for(both_answer, "both workers to be alive")
        assert "Reading " in workers[1].log
        assert len(client.keys(f"icat:{site_code(other.home)}:icat.*")) == 1
        assert [one.stop() for one in workers] == [0, 0]


def test_a_home_keeps_its_code_when_moved_and_a_copy_gets_another(site, tmp_path):
    code = site_code(site.home)
    assert site_code(Home(shutil.copytree(site.home.path, tmp_path / "staging"))) != code
    assert site_code(Home(site.home.path.rename(tmp_path / "moved"))) == code


def test_a_worker_with_no_code_reads_until_a_second_site_comes(site, other, client, tmp_path):
    site.add_bag("maps")
    site.register_store()
    signed_in = link.WorkerList(client, site_code(site.home)).slots
    with Worker(site.home.path), Worker(tmp_path / "remote", "--hash-only") as reader:
        wait_for(signed_in, "the worker to sign in")
        assert finished(site.home, tasks.on_fixity_check("maps", site.home)).state == "done"
        assert "Reading " in reader.log
        with Worker(other.home.path):
            wait_for(lambda: "ICAT_BROKER_SITE here" in reader.log, "the worker to stand down")
        assert signed_in() == {}


def test_among_sites_a_worker_must_be_given_a_real_code(site, client, settings, capsys):
    for code in ("site-1", "site-2"):
        link.list_site(client, code)
    assert broker_findings(site.home, capsys) == [
        ("ok", "Redis answers."),
        ("warning", "This home holds no site, and so has no site code."),
    ]
    run = icat(site.home.path, "worker", "--hash-only")
    assert (run.code, "ICAT_BROKER_SITE" in run.err) == (2, True)
    settings(ICAT_BROKER_SITE="archive")
    with pytest.raises(UsageError, match="site code that `icat doctor` shows"):
        code_to_serve(site.home)


def test_a_new_site_shows_its_code_before_the_first_bag(site, redis, capsys):
    set_up_site(site.home, "archive")
    ((result, message),) = broker_findings(site.home, capsys)
    assert (result, site_code(site.home) in message) == ("ok", True)
