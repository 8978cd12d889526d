"""`icat explain`, and a mark as a concern."""

import pytest

from bagit_hooks.operations.session import open_session
from bagit_hooks.packages.additions import additions
from bagit_hooks.packages.records import Event, Mark
from icat_plugin.origin import Origin
from tasks.alerts.look import Look
from tasks.engine.queueing import enqueue
from tests.support.aips import HELLO, OBJECTS, aip, mets_for, new_uuid, tampered, write_aip
from tests.support.mail import Mailbox
from tests.support.servers import run_jobs

UUID = new_uuid("a")
REASON = "The donor sent a corrected file."


@pytest.fixture
def marked(site, service, tmp_path):
    service.store(write_aip(tmp_path, UUID, tampered(UUID)))
    site.sync(code=1)


def explain(site, mark="mets", reason=REASON):
    return site.run("explain", UUID, "--mark", mark, "--reason", reason, "--json")


def levels(site):
    """The mark's level, on which a quick look and a thorough one must agree."""
    found = []
    for is_thorough in (False, True):
        with Look(site.home, is_thorough=is_thorough) as look:
            concerns = look.standing.concerns
        found.append([one.level for one in concerns if one.code == "mark_unexplained"])
    assert found[0] == found[1]
    return found[0]


def forge(site, event):
    with open_session(site.home, "root") as session, session.writing():
        session.record(session.holdings.get(UUID), event)


def test_an_explained_mark_stays_and_is_no_concern(site, marked):
    assert levels(site) == ["warning"]

    done = explain(site)
    assert (done.code, done.json["packages"][0]["result"]) == (0, "explained")
    assert levels(site) == []
    [mark] = site.audit()[UUID]["marks"]
    assert (HELLO in mark["detail"], mark["explanation"]) == (True, REASON)
    assert "its mets mark was explained by" in site.run("history", UUID).out
    assert explain(site).json["token"] == explain(site).json["token"]
    assert len(site.run("history", UUID, "--json").json["events"]) == 2


@pytest.mark.parametrize("options", [{"mark": "as-found"}, {"mark": "other"}, {"reason": " "}])
def test_it_needs_such_a_mark_and_a_reason(site, marked, options):
    assert explain(site, **options).code == 2
    assert levels(site) == ["warning"]


def test_an_explanation_excuses_neither_damage_nor_a_later_mark(site, marked, tmp_path):
    explain(site)
    write_aip(tmp_path, UUID, aip(UUID, OBJECTS | {HELLO: b"Hallo.\n"}, mets_for(OBJECTS)))
    assert site.audit(code=1)[UUID]["result"] == "damaged"

    site.accept(UUID)
    assert levels(site) == ["warning"]


def test_a_forged_explanation_is_announced(site, marked, monkeypatch):
    forge(site, Event("explained", reason="Nothing to see.", explains="mets"))

    with Mailbox() as mailbox:
        for name, value in mailbox.env.items():
            monkeypatch.setenv(name, value)
        enqueue(site.home, "audit", {"all": True}, asked_by="a test")
        run_jobs(site.home)
    told = [message.get_content() for message in mailbox.messages]
    assert any("its mets mark was explained by root: Nothing to see." in text for text in told)


@pytest.mark.parametrize(
    "event",
    [
        Event("explained", explains="mets"),
        Event("explained", reason="In advance.", explains="after-loss"),
        Event("copy", place="/elsewhere", marks=(Mark("mets", "Differs.", "Harmless."),)),
    ],
)
def test_an_explanation_that_icat_would_not_write_is_irregular(site, marked, event):
    forge(site, event)

    with Origin.open(site.home) as origin:
        assert [addition.kind for addition in additions(origin)] == ["irregular"]
    assert levels(site) == ["warning"]


def test_evidence_and_reports_show_the_explanation(site, marked, tmp_path):
    explain(site)

    assert site.run("prove", UUID, "--output", tmp_path / "evidence").code == 0
    assert REASON in site.run("check-proof", tmp_path / "evidence").out
    site.run("report", "--format", "premis", "--output", tmp_path / "report.xml")
    assert REASON in (tmp_path / "report.xml").read_text()
