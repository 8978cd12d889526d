import calendar
import shutil
import sqlite3
from contextlib import closing

import pytest
from lxml import etree

from bagit_hooks.operations.audit import AuditRequest, audit
from bagit_hooks.operations.session import Session
from bagit_hooks.packages import keys
from bagit_hooks.reports import page
from icat_plugin.origin import Origin
from icat_plugin.treappad.format.records import LossNote
from tests.bagit_hooks.helpers import append
from tests.bagit_hooks.reports.reading import found
from tests.support.bags import make_bag, payload, write_bag


def on(*date):
    return float(calendar.timegm((*date, 12, 0, 0)))


def states(office, *options, code=0):
    return {row["package"]: row["result"] for row in office.rows("copy", *options, code=code)}


def edit_ledger(office, statement):
    with (
        closing(sqlite3.connect(office.home.path / "audit" / "ledger.sqlite")) as audit_log,
        audit_log,
    ):
        assert audit_log.execute(statement).rowcount


@pytest.fixture
def damaged(office):
    office.add("maps")
    (office.add("letters") / "data/letters.txt").write_text("Rot.")
    office.run("audit", code=1)
    office.run("seal")
    return office


@pytest.fixture
def year(office, monkeypatch):
    """In 2021: damage in March, accepted in May; a package added in June, one withdrawn in July."""
    today = [on(2021, 1, 10)]
    monkeypatch.setattr(Session.__init__, "__defaults__", (lambda: today[0],))

    def audit_on(*date):
        today[0] = on(*date)
        audit(office.home, AuditRequest(), who="schedule", clock=lambda: today[0])

    office.add("maps")
    office.add("letters")
    audit_on(2021, 2, 1)
    write_bag(office.store, "letters", make_bag(payload("other.txt")))
    audit_on(2021, 3, 31)
    today[0] = on(2021, 5, 1)
    office.run("accept", "letters", "--reason", "Reingested")
    today[0] = on(2021, 6, 1)
    office.add("films")
    audit_on(2021, 6, 2)
    today[0] = on(2021, 7, 1)
    office.run("withdraw", "maps", "--reason", "Returned")
    return office


def test_a_package_is_not_called_intact_until_it_is_audited(office):
    office.add("maps")
    assert (office.summary()["result"], states(office)) == ("incomplete", {"maps": "never"})
    office.run("audit")
    assert "Not yet sealed" in office.text()
    office.run("seal")
    assert "agrees with the digests sealed for it (1 audit run)" in office.text()
    assert office.summary("--expect", office.token)["catalog"] == office.summary()["result"] == "ok"


def test_damage_is_shown_with_expected_beside_found_in_every_format(damaged):
    [row] = damaged.rows("file")
    assert (row["path"], row["result"]) == ("data/letters.txt", "changed")
    assert (row["bytes"], row["found_bytes"]) == ("21", "4")
    notes = " ".join(found(damaged.premis(), "//p:eventOutcomeDetailNote"))
    for output in (damaged.text(), notes):
        for fact in (row["path"], row["digest"][7:], row["found_digest"][7:]):
            assert fact in output
    assert "1 damaged, out of 2 copies" in damaged.text()


def test_damage_stands_while_the_store_cannot_be_reached(damaged):
    damaged.store.rename(damaged.folder / "away")
    damaged.run("audit", code=3)
    assert states(damaged) == {"letters": "damaged", "maps": "unchecked"}
    outcomes = found(damaged.premis(), "//p:event[p:eventType='fixity check']//p:eventOutcome")
    assert sorted(outcomes) == ["fail", "inconclusive", "inconclusive", "pass"]


def test_a_mended_fault_stays_in_the_report(damaged):
    damaged.run("audit", code=1)
    write_bag(damaged.store, "letters", make_bag(payload("letters.txt")))
    damaged.run("audit")
    text = damaged.text()
    assert "1 fault in the period, 0 still open" in text
    assert "(2 checks)" in text
    assert "Found intact again" in text


def test_a_period_shows_the_holdings_as_they_stood_at_its_end(year):
    assert states(year, "--until", "2021-03-30") == {"letters": "ok", "maps": "ok"}
    assert states(year, "--until", "2021-03") == {"letters": "damaged", "maps": "ok"}
    assert states(year, "--until", "2021-05") == {"letters": "never", "maps": "ok"}
    assert states(year, "--until", "2021") == {"letters": "ok", "films": "ok"}
    assert len(year.rows("check", "--since", "2021-03", "--until", "2021-03")) == 2
    assert "Version 2 was accepted" in year.text("--since", "2021-05", "--until", "2021-05")
    assert "No check found a fault" in year.text("--since", "2021-06")


def test_a_period_without_audits_hides_neither_older_damage_nor_its_own_gap(year):
    april = ("--since", "2021-04", "--until", "2021-04")
    assert "Still open" in year.text(*april)
    summary = year.summary(*april)
    assert (summary["result"], summary["audited"], summary["checks"]) == ("damaged", 0, 0)
    assert year.summary("--since", "2021-07", "--until", "2021-07")["result"] == "incomplete"
    assert all("Overdue" in row["detail"] for row in year.rows("copy"))
    bars = year.page("--since", "2021", "--until", "2021-06").find_class("bars")[0]
    assert [int(bar.text_content().split()[0]) for bar in bars][-5:] == [2, 2, 0, 0, 3]


def test_a_store_is_chosen_by_name_or_folder(office):
    (vault := office.folder / "vault").mkdir()
    office.add("maps")
    office.home.settings_file.write_text(f'[[stores]]\nname = "Vault"\npath = "{vault}"\n')
    office.add("films", store=vault)
    office.run("audit")
    for store, name in (("Vault", "films"), (vault, "films"), (office.store, "maps")):
        assert {row["package"] for row in office.rows("any", "--store", store)} == {"", name}
    assert "Vault" in office.summary("--store", "Vualt", code=2)["hint"]


@pytest.mark.parametrize(
    ("statement", "fault"),
    [
        (
            "UPDATE checks SET result = 'ok', "
            "line = CAST(replace(CAST(line AS TEXT), 'damaged', 'ok') AS BLOB)",
            "edited",
        ),
        ("DELETE FROM checks WHERE result = 'damaged'", "edited"),
        ("UPDATE checks SET line = 'no result'", "edited"),
        ("UPDATE checks SET time = 4e9", "edited"),
        ("DELETE FROM checks", "absent"),
    ],
)
def test_every_format_says_when_the_log_was_edited(damaged, statement, fault):
    edit_ledger(damaged, statement)
    log = damaged.summary(code=1)["log"]
    assert (log["agrees"], log[fault]) == (False, 1)
    assert "does NOT agree" in damaged.text(code=1)
    assert damaged.rows("log", code=1)[0]["result"] == "disagrees"
    premis = damaged.premis(code=1)
    assert found(premis, "//p:event[p:eventType='validation']//p:eventOutcome")[1] == "fail"
    assert "pass" not in found(premis, "//p:eventOutcome")
    assert "ok" not in states(damaged, code=1).values()


def test_a_log_that_lost_its_bad_news_does_not_make_every_copy_intact(office):
    bag = office.add("letters")
    office.run("audit")
    (bag / "data/letters.txt").write_text("Rot.")
    office.run("audit", code=1)
    edit_ledger(office, "DELETE FROM checks WHERE result = 'damaged'")
    assert office.summary(code=1)["result"] == "incomplete"
    assert "intact when last checked" not in office.text(code=1)


def test_a_package_of_a_later_release_is_not_left_out_in_silence(office):
    office.add("maps")
    office.run("audit")
    append(office.home, (keys.event_key("new", 1), b'{"format":99}\n', False))
    assert office.summary(code=3)["result"] == "incomplete"
    assert "A later release registered 1 package" in office.text(code=3)
    assert "A later release registered 1" in office.run("rehash", "--algorithm", "sha512").out


@pytest.mark.parametrize("kept", ["pin", "token"])
def test_an_older_token_confirms_the_catalog_only_so_far(office, monkeypatch, kept):
    (settings := office.folder / "icat.toml").touch()
    monkeypatch.setenv("ICAT_CONFIG", str(settings))
    office.add("maps")
    options = ["--expect", office.token] if kept == "token" else []
    if kept == "pin":
        office.run("pin")
    assert "kept elsewhere confirms the catalog." in office.text(*options)
    office.add("films")
    assert "confirms the catalog, but only up to snapshot 1." in office.text(*options)


def test_good_news_that_no_digest_covers_does_not_count(damaged):
    edit_ledger(damaged, "UPDATE copies SET result = 'ok'")
    edit_ledger(
        damaged,
        "INSERT INTO checks SELECT NULL, 'forged', id, store, time, 'ok', "
        "CAST(replace(CAST(line AS TEXT), 'damaged', 'ok') AS BLOB) FROM checks",
    )
    assert states(damaged) == {"letters": "damaged", "maps": "ok"}
    assert damaged.summary()["log"]["uncovered"] == 2


def test_every_addition_mark_and_notice_is_listed_whatever_the_period(office, monkeypatch):
    office.join_peers(monkeypatch)
    (office.add("maps") / "data/maps.txt").write_text("New.")
    office.run("accept", "maps", "--as-found", "--reason", "Retouched")
    office.run("rehash", "--algorithm", "sha512")
    office.run("withdraw", "maps", "--reason", "Returned")
    with Origin.open(office.home) as origin:
        origin.pad.write([(keys.package_prefix("maps") + b"X", b"", False)])
    office.run("seal")
    long_ago = ("--until", "2001")
    rows = [row for row in office.rows("any", *long_ago) if row["record"] != "copy"][3:]
    kinds = ["irregular", "accepted", "rehashed", "withdrawn", "as-found", "key", "peers"]
    assert [row["result"] for row in rows] == kinds
    premis = "".join(office.premis(*long_ago).getroot().itertext())
    for output in (office.text(*long_ago), premis):
        assert all(row["detail"].removeprefix("maps: ") in output for row in rows)


def test_routine_additions_do_not_bury_a_decision(office):
    office.add("maps")
    office.add("maps", store=office.folder / "replica")
    office.run("withdraw", "maps", "--reason", "Returned")
    body, appendix = office.text().split("Appendix")
    assert "Returned" in body
    assert ("a copy was added" in body, "a copy was added" in appendix) == (False, True)


def test_premis_has_every_kind_of_event_and_outcome(office, monkeypatch):
    """So that a run with PREMIS_XSD validates them all."""
    office.join_peers(monkeypatch)
    maps, films = office.add("maps"), office.add("films", container="zip")
    letters = office.add("letters", "a.txt", "b.txt")
    office.add("maps", store=office.folder / "replica")
    office.run("rehash", "--algorithm", "sha512", "films")
    office.run("move", films, films.rename(films.with_name("moved.zip")))
    (letters / "data/a.txt").write_text("Rot.")
    (letters / "data/b.txt").rename(letters / "data/c.txt")
    shutil.rmtree(maps)
    (office.folder / "replica").rename(office.folder / "away")
    office.run("audit", code=1)
    office.run("accept", "letters", "--as-found", "--reason", "Retouched")
    office.run("withdraw", "maps", "--reason", "Returned")
    with Origin.open(office.home) as origin:
        origin.pad.write([(keys.package_prefix("maps") + b"X", b"", False)])
    office.run("seal")

    def kinds(premis):
        types, outcomes = found(premis, "//p:eventType"), found(premis, "//p:eventOutcome")
        return set(zip(types, outcomes, strict=True))

    assert kinds(office.premis()) == {
        *(("fixity check", outcome) for outcome in ("pass", "fail", "inconclusive")),
        *(("message digest calculation", outcome) for outcome in ("success", "warning")),
        *(("metadata modification", outcome) for outcome in ("success", "warning")),
        *((kind, "success") for kind in ("replication", "transfer", "deaccession")),
        ("validation", "pass"),
    }


def test_a_loss_is_on_the_first_page(office):
    office.add("maps")
    office.add("films")
    with Origin.open(office.home) as origin:
        origin.pad.seal(on(2030, 1, 1), [LossNote(1, "The disk failed")])
    assert "The disk failed" in office.page().find_class("summary")[0].text_content()
    assert states(office) == {"maps": "never"}
    assert "The disk failed" in " ".join(found(office.premis(), "//p:eventDetail"))


def test_peers_that_are_away_confirm_nothing(office, monkeypatch):
    network = office.join_peers(monkeypatch)
    office.add("maps")
    assert "confirmed the catalog." in office.text()
    office.run("audit")
    with network.without(*network.peers):
        office.run("seal", code=3)
        assert office.summary(code=3)["catalog"] == "inconclusive"
    assert "confirmed the catalog, but only up to snapshot 1." in office.text()


def test_premis_keeps_the_schemas_order_and_links_resolve(year):
    premis = year.premis()
    kinds = [etree.QName(element).localname for element in premis.getroot()]
    assert kinds == sorted(kinds, key=["object", "event", "agent"].index)
    types = found(premis, "//p:eventType")
    assert (types.count("message digest calculation"), types.count("fixity check")) == (4, 7)
    for kind in ("object", "agent"):
        linked = found(premis, f"//p:linking{kind.title()}IdentifierValue")
        assert set(linked) == set(found(premis, f"//p:{kind}IdentifierValue"))
    identifiers = found(premis, "//p:eventIdentifierValue")
    assert len(set(identifiers)) == len(identifiers)
    assert found(year.premis(), "//p:eventIdentifierValue")[2:] == identifiers[2:]


def test_a_long_list_of_copies_is_cut_but_never_its_faults(damaged, monkeypatch):
    monkeypatch.setattr(page, "MAX_LISTED_COPIES", 0)
    assert "These are 1 of 2" in damaged.text()
    assert "letters" in damaged.page().findall(".//table")[-1].text_content()


def test_a_failure_keeps_the_older_report(damaged):
    path = damaged.write("html")
    before = path.read_bytes()
    for options in (["--since", "March"], ["--until", "2021-02-30"], ["--since", "2999"]):
        damaged.summary(*options, code=2)
    damaged.summary("--since", "2021", "--until", "2020", code=2)
    damaged.run("report", "--output", damaged.folder / "nowhere" / "report.html", code=2)
    shutil.rmtree(damaged.home.catalog)
    assert "catalog is gone" in damaged.summary(code=1)["error"]
    assert path.read_bytes() == before
    assert not list(damaged.folder.glob(".*"))


def test_a_repaired_copy_has_the_result_of_the_check_that_ended_its_repair(office):
    office.home.path.mkdir(exist_ok=True)
    office.home.settings_file.write_text(f'[[stores]]\npath = "{office.store}"\nrepair = true\n')
    bag = office.add("letters")
    office.run("register", shutil.copytree(bag, office.folder / "mirror/letters"))
    (bag / "data/letters.txt").write_text("Rot.")
    office.run("audit", code=1)
    office.run("repair", "--yes")
    assert [row["result"] for row in office.rows("copy")] == ["ok", "ok"]
