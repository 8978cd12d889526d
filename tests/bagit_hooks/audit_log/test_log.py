import shutil
import sqlite3
import time
from contextlib import closing

import pytest

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.results import Check
from bagit_hooks.audit_log.runs import check_log
from bagit_hooks.operations.unregistered import unregistered_bags
from bagit_hooks.packages import records
from icat_plugin.base.errors import UsageError
from icat_plugin.origin import Origin
from tests.bagit_hooks.helpers import bag_of, results, write_bags
from tests.support.bags import write_bag


@pytest.fixture(autouse=True)
def _audited(icat, store):
    write_bags(store, ["Émile", "b", "c"])
    icat("register", store)
    (store / "c/data/c.txt").write_text("rot")
    icat("audit", code=1)


def edit(home, statement):
    with closing(sqlite3.connect(home.path / "audit/ledger.sqlite")) as database:
        database.executescript(statement)


def log_check(home, **period):
    with Origin.open(home) as origin, AuditLog(home) as audit_log:
        return check_log(origin, audit_log, **period)


def test_it_searches_filters_and_pages_with_the_catalog_gone(home, store):
    shutil.rmtree(home.catalog)
    with AuditLog(home) as audit_log:

        def ids(**query):
            page = audit_log.copies(**query)
            return page.total, [row.id for row in page.rows]

        assert ids() == (3, ["c", "b", "Émile"])
        assert ids(offset=1, limit=1, store=str(store)) == (3, ["b"])
        assert ids(search="STORE e\u0301mi") == (1, ["Émile"])
        assert ids(search="%") == ids(result="overdue") == ids(result="marked") == (0, [])
        assert ids(result="damaged") == (1, ["c"])
        [difference] = audit_log.latest("c")[0].verdict.differences
        assert (difference.expected.size, difference.found.size) == (15, 3)
        assert [check.id for check in audit_log.checks(since=0, store=str(store), id="b")] == ["b"]
        assert [packages for _, packages, _ in audit_log.growth()] == [3]


def test_damage_stays_known_while_the_store_is_away_and_ends_with_accept(icat, home, store):
    with AuditLog(home) as audit_log:
        [before] = audit_log.faults()
        away = store.rename(store.with_name("away"))
        icat("audit", code=3)
        assert icat("status")["results"] == {"damaged": 1, "unchecked": 2}
        away.rename(store)
        icat("audit", code=1)
        assert [fault.fingerprint for fault in audit_log.faults()] == [before.fingerprint]

        write_bag(store, "c", bag_of("new"))
        icat("accept", "c", "--reason", "replaced")
        assert audit_log.faults() == []


def test_the_log_agrees_with_its_digest_before_and_after_the_seal(icat, home):
    assert (log_check(home).pending, log_check(home).agreeing) == (1, 0)
    icat("seal")
    assert (log_check(home).agrees, log_check(home).agreeing) == (True, 1)
    assert log_check(home, since=time.time() + 60).agreeing == 0


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM checks WHERE result = 'damaged'",
        "DELETE FROM checks",
        "UPDATE checks SET line = CAST(replace(line, 'c.txt', 'x.txt') AS BLOB)",
        "UPDATE checks SET line = 7",
        "UPDATE checks SET time = 0 WHERE result = 'damaged'",
        "UPDATE checks SET result = 'ok'",
        "UPDATE checks SET run = 'other' WHERE result = 'damaged'",
    ],
)
def test_an_edited_log_disagrees(icat, home, statement):
    icat("seal")
    edit(home, statement)
    assert not log_check(home, since=1).agrees


def test_a_planted_result_is_vouched_for_by_no_run(home):
    edit(home, "INSERT INTO checks SELECT NULL, 'x', id, store, time, result, line FROM checks")
    assert log_check(home).uncovered == 3


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM copies; CREATE TRIGGER hide BEFORE INSERT ON copies "
        "BEGIN SELECT raise(IGNORE); END",
        "UPDATE copies SET checked = 'soon', id = 5 WHERE result = 'damaged'",
        "DROP TABLE checks",
    ],
)
def test_no_edit_of_the_ledger_hides_a_package_from_an_audit(icat, home, statement):
    edit(home, statement)
    assert results(icat("audit", code=1)) == {"Émile": "ok", "b": "ok", "c": "damaged"}


def test_an_audit_does_without_a_ruined_ledger_and_says_so(icat, home):
    (home.path / "audit/ledger.sqlite").write_bytes(b"ruined" * 1000)
    output = icat("audit", code=1)
    assert output["totals"] == {"ok": 2, "damaged": 1}
    assert "results are not saved" in output["warnings"][-1]


def test_a_deleted_ledger_is_rebuilt_from_the_catalog(icat, home):
    shutil.rmtree(home.path / "audit")
    assert icat("status")["results"] == {"never": 3}


def test_registering_again_mends_an_index_that_a_crash_left_behind(icat, home, store):
    edit(home, "DELETE FROM copies WHERE result = 'ok'")
    icat("register", store / "b")
    assert icat("status")["results"] == {"damaged": 1, "never": 1}


def test_a_newer_ledger_is_refused(icat, home):
    edit(home, "PRAGMA user_version = 99")
    audit_log = home.path / "audit/ledger.sqlite"
    before = audit_log.read_bytes()
    for arguments in (["status"], ["audit"], ["withdraw", "b", "--reason", "r"]):
        assert "Upgrade" in icat(*arguments, code=2)["hint"]
    assert audit_log.read_bytes() == before


def test_results_that_a_later_release_saved_are_not_called_damaged_or_edited(
    icat, home, monkeypatch
):
    encode = records.encode
    newer = b'"format":1', b'"format":2'
    monkeypatch.setattr(
        records, "encode", lambda r: encode(r).replace(*newer, isinstance(r, Check))
    )
    icat("audit", code=1)

    with AuditLog(home) as audit_log, pytest.raises(UsageError, match="Upgrade"):
        audit_log.faults()
    with pytest.raises(UsageError, match="Upgrade"):
        log_check(home)


def test_a_result_edited_to_look_newer_is_still_an_edit(home):
    edit(home, """UPDATE checks SET line = CAST('{"format":2}' AS BLOB) WHERE result != 'ok'""")
    assert len(log_check(home).edited) == 1


def test_a_store_that_is_named_later_has_its_packages_at_once(icat, store, configure):
    for name in ("vault", "annex", "vault"):
        configure(f'[[stores]]\nname = "{name}"\npath = "{store}"\n')
        assert f"{name} can be read, with 3 packages" in icat("doctor", code=1, text=True)
        assert [(one["name"], one["copies"]) for one in icat("status")["stores"]] == [(name, 3)]


def test_after_a_rollback_it_still_knows_where_to_look_for_lost_bags(icat, home, tmp_path):
    shutil.copytree(home.catalog, tmp_path / "backup")
    lost = write_bag(tmp_path / "annex", "d")
    icat("register", lost.parent)
    shutil.rmtree(home.catalog)
    (tmp_path / "backup").rename(home.catalog)

    with Origin.open(home) as origin, AuditLog(home) as audit_log:
        assert unregistered_bags(home, origin) == [str(lost)]
        audit_log.reindex(origin)
        assert audit_log.coverage().packages == 3
