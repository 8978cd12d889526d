import threading
from contextlib import closing
from pathlib import Path

import pytest

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.reading.orders import ReadFacts, Reading, ReadOrder
from bagit_hooks.stores import wire
from tasks.broker.site_code import site_code
from tasks.engine.queueing import enqueue, queue_registration
from tasks.hashing import host, link, worker
from tasks.settings import broker_settings
from tests.support.command import icat
from tests.support.page_cache import MIB, cached, skip_unless_on_disk, warm
from tests.support.servers import Worker, finished, run_jobs, running, wait_for


@pytest.fixture
def client(site, redis):
    with closing(link.open_redis(broker_settings(site.home))) as client:
        yield client


@pytest.fixture
def answered_by(site, client, monkeypatch):
    """Put a worker on the roster that answers each order with the given reader, in a thread."""

    monkeypatch.setattr(link, "SILENCE_SECONDS", 120)  # It signs in only once.

    def install(read):
        def send(connection, task, queue, ticket, order):
            arguments = (link.Stream(client, site_code(site.home), ticket), read, order)
            threading.Thread(target=worker.answer, args=arguments).start()

        monkeypatch.setattr(host, "send", send)
        link.WorkerList(client, site_code(site.home)).sign_in("elsewhere", 1)

    return install


def test_two_workers_share_the_work_and_killing_one_loses_no_package(site, client, tmp_path):
    names = [f"bag-{number}" for number in range(12)]
    for name in names:
        site.add_bag(name, 100_000)
    told = {"ICAT_BROKER_SITE": site_code(site.home)}
    readers = [Worker(tmp_path / f"remote-{number}", "--hash-only", env=told) for number in (1, 2)]
    with running(*readers, Worker(site.home)):
        wait_for(
            lambda: len(link.WorkerList(client, site_code(site.home)).slots()) == 2,
            "both workers to sign in",
        )
        (enrolment,) = queue_registration(site.home, [site.store], None, "test")
        assert finished(site.home, enrolment.id).result["totals"] == {"registered": 12}
        enrolled = [reader.log.count("Reading ") for reader in readers]
        assert min(enrolled) > 0
        assert sum(enrolled) == 12

        site.configure(rate="400 kB")
        (site.store / "bag-9/data/bag-9.txt").write_text("Forged.")
        audit = enqueue(site.home, "audit", {"all": True}, asked_by="test")
        wait_for(lambda: readers[0].log.count("Reading ") > enrolled[0], "its share of the audit")
        readers[0].kill()
        done = finished(site.home, audit.id)
    assert (done.attempts, done.result["totals"]) == (1, {"ok": 11, "damaged": 1})
    assert sum(reader.log.count("Reading ") for reader in readers) >= 24
    with AuditLog(site.home) as audit_log:
        assert sorted(check.id for check in audit_log.checks()) == sorted(names)
    assert not (tmp_path / "remote-2").exists()


def test_a_worker_reads_the_disk_and_not_its_page_cache(site, client, tmp_path):
    skip_unless_on_disk(tmp_path)
    bag, code = site.add_bag("film", 8 * MIB), site_code(site.home)

    def read_from_disk(pid):
        process = Path(f"/proc/{pid}")
        own = int((process / "io").read_text().partition("read_bytes:")[2].split()[0])
        children = (process / f"task/{pid}/children").read_text().split()
        return own + sum(map(read_from_disk, children))

    with Worker(tmp_path / "remote", "--hash-only", env={"ICAT_BROKER_SITE": code}) as reader:
        wait_for(link.WorkerList(client, code).slots, "the worker to sign in")
        size, before = warm(bag), read_from_disk(reader.pid)
        with closing(host.SharedReader(site.home)) as read, read(ReadOrder(str(bag)), print):
            assert read_from_disk(reader.pid) - before >= size
    assert cached(bag) < size / 10


def test_a_long_file_list_passes_in_pieces_and_redis_never_holds_it(site, client, answered_by):
    rows = [(b"data/%0200d" % number, number, bytes(32)) for number in range(60_000)]
    answered_by(lambda *_: Reading(ReadFacts("listed", algorithms=("sha256",)), lambda: iter(rows)))
    with closing(host.SharedReader(site.home)) as read, read(ReadOrder("/a"), print) as reading:
        assert list(reading.files()) == rows
    assert client.info("memory")["used_memory_peak"] < 12 * wire.CHUNK_BYTES
    assert client.keys("*:reading:*") == []


def test_the_host_sets_the_pace_of_a_workers_read(site, answered_by):
    step, read_there, paid_here, leads = 4 << 20, [], [], []

    def read(order, on_bytes):
        for _ in range(30):
            on_bytes(step)
            read_there.append(step)
        return Reading(ReadFacts("whole"))

    def pay(size):
        paid_here.append(size)
        leads.append(sum(read_there) - sum(paid_here))

    answered_by(read)
    with closing(host.SharedReader(site.home)) as shared:
        shared(ReadOrder("/a"), pay)
    assert sum(paid_here) == 30 * step
    assert max(leads) <= 6 * step


@pytest.mark.parametrize("mishap", ["no mount", "error", "redis emptied", "lower limits"])
def test_a_worker_that_cannot_read_never_makes_a_package_missing(site, client, answered_by, mishap):
    site.add_bag("maps")
    site.register_store()
    asked = []

    def read(order, on_bytes):
        asked.append(order.place)
        if mishap == "error":
            raise OSError("No room for a spool file")
        if mishap == "redis emptied":
            client.flushall()
        if mishap == "lower limits":
            return Reading(ReadFacts("listed", is_complete=False, faults=("Too many files.",)))
        return Reading(ReadFacts("absent"))

    answered_by(read)
    job = enqueue(site.home, "audit", {"all": True}, asked_by="test")
    run_jobs(site.home)
    assert asked == [str(site.store / "maps")]
    assert site.jobs.get(job.id).result["totals"] == {"ok": 1}


def test_a_hash_only_worker_without_redis_says_what_to_set(site):
    run = icat(site.home.path, "worker", "--hash-only")
    assert run.code == 2
    assert "ICAT_BROKER_URL" in run.err
