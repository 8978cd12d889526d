"""Random faults and their cures, on a running site whose clock the test controls.

The site is the real schedule, jobs, watch and protocol, with four peers and a mail server. Only the
threads of `serve` are left out: `Running.work` does one turn of each.
"""

import random
import shutil
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from types import SimpleNamespace
from typing import NamedTuple

import pytest
import time_machine

from bagit_hooks.stores import apart
from icat_admin.settings import check_settings
from icat_plugin.base import settings
from icat_plugin.base.home import Home
from icat_plugin.base.times import DAY, HOUR, MINUTE, WEEK
from icat_plugin.jobs.database import DamagedTableError
from icat_plugin.jobs.kind import Queue
from icat_plugin.jobs.presence import show_life, shown_at_work
from icat_plugin.peers.identity.roster import roster_file
from icat_plugin.peers.protocol import client
from icat_plugin.peers.protocol.environment import Environment
from icat_plugin.recovery import restore
from tasks.alerts.look import site_standing
from tasks.engine import schedule
from tasks.engine.queueing import enqueue
from tasks.engine.watchdog import Watchdog
from tasks.kinds.standing import watch_once
from tests.support.network import Network
from tests.support.servers import run_jobs
from tests.tasks.sites import Site

INTERVAL = 6 * HOUR


class Running(Site):
    def __init__(self, folder, mailbox, clock, monkeypatch):
        super().__init__(folder)
        self.folder, self.mailbox, self._clock = folder, mailbox, clock
        self.network = network = Network(folder)
        environment, connect = (
            Environment(time.time, network.environment.random, network),
            client.connect,
        )
        for module in (client, restore):
            monkeypatch.setattr(module, "connect", lambda home, _: connect(home, environment))
        self.home = Home(network.origin.path)
        self.configure(interval=INTERVAL)
        self.elapsed, self.cleanup = 0, ExitStack()
        monkeypatch.setattr(settings, "time", SimpleNamespace(monotonic=lambda: self.elapsed))
        self.home = self.home.for_service(check_settings)
        self.are_preservers_working = True
        self.worker = ExitStack()
        self.start_worker()
        self._watchdog = Watchdog(self.home)
        for name in "ab":
            self.add_bag(name)
        network.now = time.time()
        self.register_store()

    def start_worker(self):
        self.worker.enter_context(shown_at_work(self.home, Queue))
        self.has_worker = True

    def work(self, seconds=5 * MINUTE):
        """Let the time pass, and do all that has fallen due."""
        # The peers do not wait until the time has passed to replay what they were last sent.
        if self.are_preservers_working:
            self.network.work()
        self.elapsed += seconds
        self._clock.shift(seconds)
        self.network.now = time.time()
        with suppress(DamagedTableError):
            schedule.tick(self.home, time.time())
        self._run_jobs()
        if self.are_preservers_working:
            self.network.work()
        with suppress(DamagedTableError):
            watch_once(self.home)
        self._run_jobs()
        self._watchdog.look()
        self._watchdog.wait()
        return site_standing(self.home)

    def _run_jobs(self):
        if self.has_worker:
            show_life(self.home, Queue)
            with suppress(DamagedTableError):
                run_jobs(self.home)

    def set_clock(self, seconds):
        """Put this site's clock forward or back. The peers keep the right time."""
        self._clock.shift(seconds)
        self.network.now = time.time()
        self.network.skews.subtract(dict.fromkeys(self.network.peers, seconds))

    def add_settings(self, text):
        before = self.home.settings_file.read_text()
        self.home.settings_file.write_text(before + text)
        return lambda: self.home.settings_file.write_text(before)

    def ask(self, kind, **arguments):
        enqueue(self.home, kind, arguments, asked_by="the administrator")

    def set_aside(self, path):
        kept = self.folder / f"aside-{path.name}"
        path.rename(kept)
        return lambda: kept.rename(path)


class Fault(NamedTuple):
    """`begin` returns the cure. The site must notice within `unseen`, and alert within `limit`."""

    begin: Callable
    codes: set
    unseen: float = 0
    limit: float = 0
    is_notice: bool = False


def rot(site):
    file = site.store / "a/data/a.txt"
    sound = file.read_bytes()
    file.write_text("Rot.")
    return lambda: file.write_bytes(sound)


def empty_mount_point(site):
    put_back = site.set_aside(site.store)
    site.store.mkdir()
    return lambda: (site.store.rmdir(), put_back())


def store_hangs(site):
    """No reader gets its request, and each one's deadline has passed at the first look."""
    patch, require_life = pytest.MonkeyPatch(), apart.Apart.require_life
    site.cleanup.callback(patch.undo)
    patch.setattr(apart, "_START_SECONDS", -1)
    patch.setattr(apart.Apart, "send", lambda reader, requests: None)
    patch.setattr(apart.Apart, "require_life", lambda reader, timeout: require_life(reader, -1))
    return patch.undo


def stray_bag(site):
    bag = site.add_bag("stray")
    return lambda: shutil.rmtree(bag)


def peers_away(*names):
    def begin(site):
        site.network.away.update(names)
        return lambda: site.network.away.difference_update(names)

    return begin


def preservers_stop(site):
    site.are_preservers_working = False
    site.network.seal(b"note %f" % time.time(), work=False)
    return lambda: setattr(site, "are_preservers_working", True)


def peers_deleted(site):
    return site.set_aside(roster_file(site.home))


def audit_log_deleted(site):
    shutil.rmtree(site.home.audit_log)
    # Otherwise the next audit would cure it at once.
    return audits_switched_off(site)


def audits_switched_off(site):
    return site.add_settings("[schedule]\naudit = 0\n")


def typo_in_the_settings(site):
    site.work()  # Only settings that have lasted are fallen back on.
    return site.add_settings('[schedule]\naudit = "30 minuets"\n')


def job_table_corrupt(site):
    table = site.home.path / "jobs/jobs.sqlite"
    table.write_bytes(b"rot" * 5000)
    return table.unlink


def catalog_rolled_back(site):
    put_back = site.network.back_up(site.home.catalog)
    site.network.seal(b"note %f" % time.time())
    put_back()
    return lambda: site.ask("recover")


def catalog_gone(site):
    return site.set_aside(site.home.catalog)


def worker_dies(site):
    site.worker.close()
    site.has_worker = False
    return site.start_worker


def worker_freezes(site):
    site.has_worker = False
    return lambda: setattr(site, "has_worker", True)


def too_few_copies(site):
    return site.add_settings("[copies]\nminimum = 2\n")


def mail_refused(site):
    site.mailbox.refusals = 10**6
    site.ask("summary")
    return lambda: setattr(site.mailbox, "refusals", 0)


ROT = Fault(rot, {"package_damaged"}, INTERVAL, INTERVAL)
# Of each group at most one is under way, since their cures would undo each other.
FAULTS = [
    [
        ROT,
        Fault(empty_mount_point, {"store_absent"}, 0, HOUR),
        Fault(store_hangs, {"store_hangs"}, 0, HOUR),
        Fault(stray_bag, {"bag_unregistered"}, INTERVAL, INTERVAL, is_notice=True),
    ],
    [
        Fault(peers_away("clara"), {"peer_failing"}, 0, DAY),
        Fault(peers_away("clara", "dmitri"), {"too_few_verifiers"}, 0, 15 * MINUTE),
        Fault(preservers_stop, {"preserver_behind"}, 0, DAY),
        Fault(peers_deleted, {"peers_gone"}),
        Fault(catalog_rolled_back, {"catalog_contradicted"}),
        Fault(catalog_gone, {"catalog_damaged"}),
    ],
    [
        Fault(audit_log_deleted, {"results_lost"}),
        Fault(audits_switched_off, {"package_overdue"}, 0, 2 * DAY),
        Fault(worker_dies, {"package_overdue"}, 0, 2 * DAY),
        Fault(worker_freezes, {"worker_frozen"}, 0, 15 * MINUTE),
        Fault(too_few_copies, {"short_of_copies"}),
        Fault(mail_refused, {"alert_undelivered"}, 0, HOUR),
        Fault(typo_in_the_settings, {"settings_mistake"}),
        Fault(job_table_corrupt, {"state_unreadable"}),
    ],
]


@pytest.fixture
def site(tmp_path, mailbox, monkeypatch):
    monkeypatch.setenv("ICAT_SCHEDULE_SUMMARY", "0")
    # Readers are then threads. Starting Python for each would take most of the test's time.
    monkeypatch.setattr(apart.Apart, "_start_process", lambda *_: 0)
    with time_machine.travel(time.time()) as clock:
        site = Running(tmp_path, mailbox, clock, monkeypatch)
        with closing(site.worker), site.cleanup:
            settle(site)
            assert mailbox.messages == [], "A first set-up sends nothing."
            yield site


def settle(site):
    """All must be well again within a few turns."""
    for seconds in (5 * MINUTE, INTERVAL, HOUR, 5 * MINUTE, 5 * MINUTE, 5 * MINUTE):
        if (found := site.work(seconds)).level == "ok":
            return
    pytest.fail(f"All is not well after the cure: {found.lines()}")


def suffer(site, faults, waits, clock_error=0):
    """Begin the faults, check the standing after each wait, and cure them.

    A wrong clock is no concern in itself. It must hide no other fault, and outlast no cure.
    """
    site.set_clock(clock_error)
    # Last to begin and first to be cured, since another cure may add a job.
    faults.sort(key=lambda fault: fault.begin is job_table_corrupt)
    cures = [fault.begin(site) for fault in faults]
    sent, began = len(site.mailbox.messages), site.elapsed
    site.work()
    for seconds in waits:
        found, age = site.work(seconds), site.elapsed - began
        if any(age > fault.unseen + 30 * MINUTE or not fault.unseen for fault in faults):
            assert found.level != "ok", (faults, age)
        [first, *others] = faults
        if not others and age > first.limit + 10 * MINUTE:
            levels = {one.level for one in found.concerns if one.code in first.codes}
            assert levels - (set() if first.is_notice else {"notice"}), (first, found.lines())
            if not first.is_notice and first.begin is not mail_refused:
                site.work(2 * MINUTE)
                assert len(site.mailbox.messages) > sent, first
    for cure in reversed(cures):
        cure()
    site.set_clock(-clock_error)
    if any(fault.begin is peers_deleted for fault in faults):
        # Seals note that the peers went and came back, and that is a notice for a week.
        site.work(HOUR)
        site.work(WEEK)
    settle(site)


@pytest.mark.parametrize("group", range(len(FAULTS)))
def test_each_fault_is_announced_within_its_limit_and_ends_with_its_cure(site, group):
    for fault in FAULTS[group]:
        suffer(site, [fault], [fault.limit + 30 * MINUTE])


# These seeds include a hung store, a typo and a corrupt job table.
@pytest.mark.parametrize("seed", [1, 3])
def test_all_is_never_well_under_random_faults_and_is_again_after_their_cures(site, seed):
    chance = random.Random(seed)
    for clock_error in chance.sample([0, 0, WEEK, -WEEK], 4):
        faults = [chance.choice(group) for group in chance.sample(FAULTS, chance.randint(2, 3))]
        waits = chance.choices([5 * MINUTE, HOUR, 7 * HOUR, 2 * DAY], k=2)
        suffer(site, faults, waits, clock_error)


def test_rot_is_announced_in_time_after_a_clock_that_was_ahead(site):
    site.set_clock(4 * WEEK)
    for _ in range(2):  # An audit, and then the seal of its digest.
        site.work(HOUR)
    site.set_clock(-4 * WEEK)
    assert "clock_wrong" in [one.code for one in site_standing(site.home).concerns]
    suffer(site, [ROT], [INTERVAL + 30 * MINUTE])


def test_a_healthy_site_stays_quiet_through_a_long_stop_and_a_peers_short_absence(site):
    with site.network.without("clara"):
        for seconds in (5 * MINUTE, 20 * HOUR):
            assert site.work(seconds).level == "notice"
    with site.network.without("clara", "dmitri", "anna"):
        assert site.work().level == "notice"
    site.work(4 * DAY)
    settle(site)
    assert site.mailbox.messages == []


def test_copies_that_stay_overdue_and_workers_that_stay_away_are_announced(site):
    def subjects_after(seconds):
        site.work(seconds)
        site.work(2 * MINUTE)
        return [message["Subject"] for message in site.mailbox.messages]

    def is_announced(words):
        return any(words in message.get_content() for message in site.mailbox.messages)

    worker_dies(site)
    assert subjects_after(4 * DAY) == []
    assert "package_overdue" in [one.code for one in site_standing(site.home).concerns]
    [subject] = subjects_after(15 * MINUTE)
    assert "The workers have stopped" in subject
    subjects_after(DAY)
    assert is_announced("2 packages are overdue")


def test_a_later_addition_is_announced_once_and_is_a_notice_for_a_week(site):
    site.ask("register", paths=[str(site.add_bag("a", folder=site.inbox))])
    for seconds in (5 * MINUTE, WEEK - HOUR):
        assert "later_addition" in [one.code for one in site.work(seconds).concerns]
    settle(site)
    assert len(site.mailbox.messages) == 1
