"""Which copies a run takes, and how it keeps to hours, rates and budgets."""

import random
import shutil
import time

import pytest

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.operations.accept import accept
from bagit_hooks.operations.audit import AuditBusyError, AuditRequest, audit
from bagit_hooks.operations.withdraw import withdraw
from bagit_hooks.stores.reading import local_reader
from bagit_hooks.stores.settings import Store, Throttle
from icat_plugin.base.errors import InconclusiveError
from icat_plugin.base.units import Size
from tests.bagit_hooks.helpers import bag_of, package_of, write_bags
from tests.support.bags import write_bag

DAY = 86400


@pytest.fixture
def checked(icat, home, store):
    """Registers a to d. Gives the ids that a run checks, so many days from now."""
    write_bags(store, "abcd")
    icat("register", store)

    def run(days=0, **request):
        checks = []
        audit(
            home,
            AuditRequest(**request),
            who="t",
            on_result=checks.append,
            clock=lambda: time.time() + days * DAY,
            chance=random.Random(1),
        )
        return "".join(check.id for check in checks)

    return run


def test_a_budget_of_packages_covers_everything_in_turn(checked):
    assert [checked(limit=3) for _ in range(3)] == ["abc", "dab", "cda"]


def test_budgets_of_bytes_and_time_always_let_one_through(checked, home, configure):
    size = package_of(home, "a").version.bytes
    assert [checked(max_bytes=1), checked(max_seconds=1e-9)] == ["a", "b"]
    configure(f"[audit]\nmax_bytes = {size * 2 + 1}")
    assert checked(days=100, due=True) == "cd"


def test_each_store_has_its_own_interval(checked, icat, tmp_path, configure):
    configure(f'[audit]\ninterval = "30d"\n[[stores]]\npath = "{tmp_path}/hot"\ninterval = "1w"')
    icat("register", write_bag(tmp_path / "hot", "e"))
    runs = ["".join(sorted(checked(days, due=True))) for days in (0, 6, 8, 9, 31)]
    assert runs == ["abcde", "", "e", "", "abcde"]


def test_a_date_in_the_future_counts_as_never_checked(checked):
    checked()
    checked(days=400, ids=("c",))
    assert checked(due=True) == "c"


def test_a_closed_store_waits_unless_somebody_asks(checked, store, configure):
    hour = time.localtime().tm_hour
    configure(f'[[stores]]\npath = "{store}"\nhours = "{(hour + 3) % 24}-{(hour + 4) % 24}"')
    assert [checked(due=True), checked(ids=("a",), keep_hours=True), checked()] == ["", "", "abcd"]


@pytest.mark.parametrize(
    ("hours", "now", "wait"),
    [
        ("22:00-06:00", (23, 0), 0),
        ("22:00-06:00", (5, 59), 0),
        ("22:00-06:00", (6, 0), 16 * 3600),
        ("1-2, 12:30 to 13", (12, 0), 1800),
        ("0-24", (12, 0), 0),
    ],
)
def test_hours(hours, now, wait):
    moment = time.mktime((2030, 1, 15, *now, 0, 0, 0, -1))
    assert Store("archivematica", hours=hours).seconds_until_open(moment) == wait


def test_the_rate_counts_the_time_that_reading_took_and_saves_none_up():
    now = [0.0]

    def advance(seconds):
        now[0] += seconds

    throttle, store = Throttle(lambda: now[0], advance), Store("archivematica", rate=Size(100))
    throttle.pay(store, 200, lambda: None)
    advance(1)
    throttle.pay(store, 300, lambda: None)
    assert now == [5]
    advance(1000)
    for _ in range(3):
        throttle.pay(store, 100, lambda: None)
    assert now == [1007]


def test_an_audit_keeps_to_the_rate(checked, home, store, configure):
    configure(f'[[stores]]\npath = "{store}"\nrate = {package_of(home, "a").version.bytes * 20}')
    started = time.monotonic()
    checked()
    assert time.monotonic() - started > 0.15


@pytest.mark.parametrize("parallel", [1, 2])
def test_an_interrupted_run_goes_on_where_it_stopped(checked, home, parallel):
    done = []

    def stop_at_c(_done, _total, place):
        if place.endswith("c"):
            raise InconclusiveError("Cancelled.")

    with pytest.raises(InconclusiveError, match="Cancelled"):
        audit(
            home,
            AuditRequest(),
            who="t",
            progress=stop_at_c,
            on_result=done.append,
            parallel=parallel,
        )
    assert {check.result for check in done} == {"ok"}
    assert sorted([*checked(due=True), *(check.id for check in done)]) == list("abcd")


def test_whole_runs_never_overlap_but_a_named_package_need_not_wait(checked, icat, home):
    with home.files.lock(home.path / "audit.lock"):
        with pytest.raises(AuditBusyError):
            checked(wait=False)
        assert "under way" in icat("audit", "--due", code=3)["error"]
        assert checked(ids=("b",)) == "b"


def test_audits_do_not_feed_on_their_own_digests(checked, icat):
    checked(due=True)
    assert icat("status")["snapshot"] == 1
    assert len(checked(due=True, spot_check=True)) == 3
    token = icat("seal")["token"]

    assert checked(due=True, spot_check=True) == ""

    assert icat("seal")["token"] == token
    assert len(checked(days=2, due=True, spot_check=True)) == 3


def test_what_could_not_be_checked_is_retried_and_becomes_overdue(checked, home, store):
    checked()
    shutil.rmtree(store)
    assert [checked(days, due=True) for days in (100, 100.01, 100.1)] == ["abcd", "", "abcd"]
    for days, overdue in ((95, 0), (101, 4)):
        with AuditLog(home, clock=lambda days=days: time.time() + days * DAY) as audit_log:
            assert audit_log.coverage().overdue == overdue


def test_a_change_accepted_during_a_long_run_is_no_damage(checked, home, store):
    def read(order, on_bytes):
        if order.place.endswith("a") and package_of(home, "b").version.number == 1:
            write_bag(store, "b", bag_of("new"))
            accept(home, ["b"], who="t", reason="meanwhile")
            withdraw(home, ["c"], who="t", reason="meanwhile")
            shutil.rmtree(store / "c")
        return local_reader(home)(order, on_bytes)

    report = audit(home, AuditRequest(), who="t", read=read)
    assert (report.totals, report.result) == ({"ok": 3}, "ok")


def test_an_audit_can_keep_to_one_store(checked, icat, store, tmp_path, configure):
    configure(f'[[stores]]\nname = "hot"\npath = "{tmp_path}/hot"')
    icat("register", write_bag(tmp_path / "hot", "e"))
    assert [checked(store="hot"), checked(store=f"{store}/")] == ["e", "abcd"]
    assert [one["store"] for one in icat("audit", "--store", "hot")["packages"]] == ["hot"]
    assert "The stores are: " in icat("audit", "--store", "cold", code=2, text=True)
