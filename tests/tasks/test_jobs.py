"""The job table, the runner and the schedule, with kinds made for the purpose."""

import json
import sqlite3
import threading
import time
from contextlib import closing

import pytest

from icat_admin.cli import main
from icat_plugin.base.errors import InconclusiveError, NotFoundError, TamperedError, UsageError
from icat_plugin.jobs.kind import SLOTS, Handler, JobKind, LaterError, Queue
from icat_plugin.jobs.table import Jobs
from tasks import kinds
from tasks.alerts.announce import DELIVERY, known_faults
from tasks.engine import runner, schedule
from tasks.engine.queueing import enqueue, retry
from tests.support.servers import run_jobs, wait_for


@pytest.fixture
def declare(monkeypatch):
    table = {DELIVERY: kinds.handler_of(DELIVERY)}
    for module in (kinds, runner, schedule):
        monkeypatch.setattr(module, "all_handlers", lambda: table)

    def add(work=lambda run: {}, name="trial", queue=Queue.BULK, is_exclusive=False, **options):
        table[name] = Handler(JobKind(name, queue, dict, is_exclusive), work, **options)

    return add


def ask(site, name="trial", **arguments):
    return enqueue(site.home, name, arguments, asked_by="ada")


def raising(error):
    def work(run):
        raise error

    return work


def in_thread(site, queue):
    thread = threading.Thread(target=runner.Runner(site.home).drain, args=(queue,), daemon=True)
    thread.start()
    return thread


def test_a_job_sees_its_arguments_and_asker_and_keeps_its_result(site, declare):
    declare(lambda run: {"echo": run.arguments["name"], "who": run.asked_by})
    job = enqueue(site.home, "trial", {"name": "caf\udce9"}, asked_by="ada")
    run_jobs(site.home)
    assert site.jobs.get(job.id).result == {"echo": "caf\udce9", "who": "ada"}


def test_a_queued_job_absorbs_its_twin_but_a_running_one_does_not(site, declare):
    declare()
    first = ask(site, n=1)
    assert ask(site, n=1).id == first.id != ask(site, n=2).id
    assert site.jobs.claim(Queue.BULK, "bulk-0").id == first.id
    second = ask(site, n=1)
    assert second.id != first.id
    assert site.jobs.claim(Queue.BULK, "bulk-1").arguments == {"n": 2}
    assert site.jobs.claim(Queue.BULK, "bulk-2") is None, "the twins would overlap"


def test_jobs_of_an_exclusive_kind_never_overlap(site, declare):
    declare(is_exclusive=True)
    ask(site, n=1), ask(site, n=2)
    assert site.jobs.claim(Queue.BULK, "bulk-0")
    assert not site.jobs.has_due(Queue.BULK)


def test_a_full_queue_holds_up_no_other_and_a_live_job_is_not_reclaimed(site, declare):
    release = threading.Event()
    declare(lambda run: {"was_released": release.wait(60)})
    declare(name="quick", queue=Queue.SEALS)
    slots = SLOTS[Queue.BULK]
    slow = [ask(site, n=number) for number in range(slots + 1)]
    threads = [in_thread(site, Queue.BULK) for _ in slow]
    wait_for(lambda: site.jobs.counts()["running"] == slots, "every slot to be taken")

    quick = ask(site, "quick")
    runner.Runner(site.home).drain(Queue.SEALS)
    runner.Runner(site.home).reclaim(Queue.BULK)
    assert site.jobs.get(quick.id).state == "done"
    assert site.jobs.counts()["queued"] == 1
    release.set()
    for thread in threads:
        thread.join()
    assert {site.jobs.get(job.id).attempts for job in slow} == {1}


def test_a_job_that_kills_every_worker_fails_in_the_end(site, declare):
    declare(attempts=2)
    job = ask(site)
    for state in ("queued", "failed"):
        site.jobs.claim(Queue.BULK, "bulk-1")
        runner.Runner(site.home).reclaim(Queue.BULK)
        assert site.jobs.get(job.id).state == state
    assert "ended in mid-job" in known_faults(site.home)[0].text


@pytest.mark.parametrize("error", [InconclusiveError("Away."), OSError(28, "Full"), KeyError("x")])
def test_a_passing_failure_backs_off_then_fails_with_one_alert(site, declare, error):
    declare(raising(error), attempts=3)
    job = ask(site)
    for delay in (5, 10):
        before = time.time()
        run_jobs(site.home)
        waiting = site.jobs.get(job.id)
        assert waiting.state == "queued"
        assert before + delay <= waiting.not_before <= time.time() + delay
        assert known_faults(site.home) == []
        ask(site)
    run_jobs(site.home)
    assert site.jobs.get(job.id).state == "failed"
    assert len(known_faults(site.home)) == 1

    declare()
    retry(site.home, job.id)
    run_jobs(site.home)
    assert site.jobs.get(job.id).state == "done"
    assert known_faults(site.home) == []


def test_back_off_doubles_up_to_an_hour():
    assert [runner.back_off(5, n) for n in (1, 2, 3, 11, 180)] == [5, 10, 20, 3600, 3600]


@pytest.mark.parametrize("error", [TamperedError("Forged."), UsageError("Wrong.")])
def test_what_a_retry_cannot_mend_fails_at_once_and_cancelling_closes_it(site, declare, error):
    declare(raising(error))
    job = ask(site)
    run_jobs(site.home)
    assert (site.jobs.get(job.id).state, site.jobs.get(job.id).error) == ("failed", str(error))
    assert f"icat jobs retry {job.id}" in known_faults(site.home)[0].text
    site.jobs.cancel(job.id)
    assert known_faults(site.home) == []


def test_jobs_wait_while_there_are_no_good_settings(site, declare):
    declare()
    job = ask(site)
    site.home.settings_file.write_text("[alerts")
    with pytest.raises(UsageError):
        run_jobs(site.home)
    assert (site.jobs.get(job.id).state, site.jobs.get(job.id).attempts) == ("queued", 0)


def test_postponing_uses_no_attempt(site, declare):
    declare(raising(LaterError(3600, "Closed.")), attempts=1)
    job = ask(site)
    run_jobs(site.home)
    waiting = site.jobs.get(job.id)
    assert (waiting.state, waiting.attempts, waiting.error) == ("queued", 0, "Closed.")


def test_a_running_job_shows_its_progress_and_can_be_cancelled(site, declare, capsys):
    def endless(run):
        while True:
            run.progress(1, 4, note="scan\x1b[2J")
            time.sleep(0.05)

    declare(endless)
    job = ask(site)
    thread = in_thread(site, Queue.BULK)
    wait_for(lambda: site.is_under_way(job.id), "progress")
    shown = site.jobs.get(job.id)
    assert shown.progress.note == "scan\\x1b[2J"
    assert shown.seconds_left(shown.started + 10) == pytest.approx(30)
    assert main(["jobs", "--home", str(site.home.path)]) == 0
    assert "25%, about" in capsys.readouterr().out

    assert main(["jobs", "cancel", str(job.id), "--home", str(site.home.path)]) == 0
    thread.join()
    assert site.jobs.get(job.id).state == "cancelled"


def test_the_jobs_command_lists_retries_and_refuses(site, declare, settings, capsys):
    def jobs(*arguments):
        return main(["jobs", *arguments, "--json"]), json.loads(capsys.readouterr().out)

    settings(ICAT_HOME=site.home.path)
    assert jobs()[1]["jobs"] == []
    assert not (site.home.path / "jobs").exists()
    declare()
    ask(site)
    assert jobs("cancel", "1")[1]["job"]["state"] == "cancelled"
    assert jobs("--state", "queued")[1]["jobs"] == []
    assert jobs("retry", "1")[1]["job"]["state"] == "queued"
    run_jobs(site.home)
    assert [jobs(action, "1")[0] for action in ("retry", "cancel")] == [2, 2]
    assert "no job" in jobs("retry", "9" * 30)[1]["error"]


def test_old_jobs_are_forgotten_unless_they_failed(site, declare):
    declare()
    declare(raising(UsageError("Wrong.")), name="bad")
    done, failed = ask(site), ask(site, "bad")
    run_jobs(site.home)
    Jobs(site.home, lambda: time.time() + 100).forget_older_than(50)
    assert site.jobs.get(failed.id).state == "failed"
    with pytest.raises(NotFoundError):
        site.jobs.get(done.id)


def test_a_newer_or_damaged_table_is_a_clear_error(site, declare):
    declare()
    ask(site)
    file = site.home.path / "jobs/jobs.sqlite"
    with closing(sqlite3.connect(file)) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(UsageError, match="format version 99"):
        ask(site)
    file.write_bytes(b"rot" * 1000)
    with pytest.raises(InconclusiveError, match="Move it away"):
        ask(site)


def ticked(site, now):
    jobs = schedule.tick(site.home, now)
    run_jobs(site.home)
    return [job.kind for job in jobs]


def test_the_schedule_starts_at_once_catches_up_once_and_survives_a_wrong_clock(site, declare):
    declare(lambda run: None, every=lambda home: 100)
    declare(lambda run: None, name="late", every=lambda home: 5000, starts_late=True)
    declare(name="unused", every=lambda home: None)
    runs = [ticked(site, now) for now in (1000, 1000, 1099, 1100, 9000, 9001, 2000)]
    both = ["trial", "late"]
    assert runs == [["trial"], [], [], ["trial"], both, [], both]
    assert site.jobs.recent() == [], "runs with nothing to tell leave no row"


def test_a_scheduled_job_is_not_queued_while_its_last_run_goes_on(site, declare):
    declare(every=lambda home: 1)
    assert schedule.tick(site.home, 1000)
    site.jobs.claim(Queue.BULK, "bulk-0")
    assert schedule.tick(site.home, 2000) == []


def test_one_features_bad_setting_stops_no_other_schedule(site, declare):
    declare(name="broken", every=raising(UsageError("Malformed.")))
    declare(every=lambda home: 1)
    with pytest.raises(UsageError):
        schedule.tick(site.home, 1000)
    assert [job.kind for job in site.jobs.recent()] == ["trial"]


def test_a_lasting_scheduled_failure_keeps_one_row(site, declare):
    declare(raising(UsageError("Wrong.")), every=lambda home: 1)
    for now in (1000, 2000, 3000):
        ticked(site, now)
    assert site.jobs.counts()["failed"] == 1


def test_a_job_that_a_clock_ahead_postponed_is_due_once_and_then_waits_as_usual(site, declare):
    declare(raising(LaterError(3600, "Closed.")))
    ask(site)
    ahead = Jobs(site.home, lambda: time.time() + 365 * 86400)
    ahead.put_back(site.jobs.claim(Queue.BULK, "bulk-0"), 5, "Away.", was_attempt=True)
    assert site.jobs.has_due(Queue.BULK)
    run_jobs(site.home)
    (job,) = site.jobs.recent()
    assert (job.error, job.finished) == ("Closed.", None)
    assert job.not_before <= time.time() + 3600
