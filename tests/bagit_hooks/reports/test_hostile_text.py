"""Other people's text comes out harmless and recognisable, wherever it goes."""

import csv
import io
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bagit_hooks.reports.spreadsheet import as_cell
from tasks.engine.queueing import enqueue
from tests.bagit_hooks.reports.reading import Reporter, found
from tests.support.bags import make_bag, payload, write_bag
from tests.support.mail import Mailbox
from tests.support.servers import Server, finished, wait_for

SCRIPT, FORMULA, ESCAPE = "<script>alert(1)</script>", "=1+1", "red\x1b[31m\x07.txt"
NAMES = (SCRIPT, FORMULA, ESCAPE, "line\r\nBcc: x@example.org", "latin-\udce9", "gpj.\u202eexe")
SHOWN = (
    *(SCRIPT, FORMULA, r"red\x1b[31m\x07.txt", r"line\r\nBcc: x@example.org"),
    *(r"latin-\xe9", r"gpj.\u202eexe"),
)
ID = f"{FORMULA}<b>\x1b[2J"
SHOWN_ID = rf"{FORMULA}<b>\x1b[2J"


@pytest.fixture(scope="module")
def office(tmp_path_factory):
    """The names are those of damaged files, of new ones in the bag's base, and in a reason."""
    office = Reporter(tmp_path_factory.mktemp("hostile"))
    office.bag = write_bag(office.store, ID, make_bag(payload(SCRIPT, FORMULA, ESCAPE)))
    office.run("register", office.bag)
    office.run("withdraw", ID, "--reason", " ".join(NAMES))
    office.run("accept", ID, "--reason", "Back again")
    write_bag(
        office.store, ID, make_bag(payload(SCRIPT, FORMULA, ESCAPE)) | dict.fromkeys(NAMES, b"")
    )
    for name in (SCRIPT, FORMULA, ESCAPE):
        (office.bag / "data" / name).write_text("Rot.")
    office.run("audit", code=1)
    return office


def assert_harmless(text, shown=(*SHOWN, SHOWN_ID)):
    assert "".join(text.split("\n")).isprintable()
    assert not [line for line in text.split("\n") if line.startswith("Bcc")]
    assert not [name for name in shown if name not in text]


def test_html(office):
    page = office.page()
    assert not page.xpath("//script | //b | //*[@src] | //*[@href]")
    assert_harmless(page.body.text_content())


def test_csv(office):
    rows = office.rows("any")
    cells = [cell for row in rows for cell in row.values()]
    assert_harmless("\n".join(cells))
    assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]
    assert "'=1+1" in {row["path"] for row in rows}
    assert (office.folder / "report.csv").read_bytes().startswith(b"\xef\xbb\xbfrecord,")


@given(st.text('=+-@;,"\t\r\n a', max_size=8), st.sampled_from(",;"))
def test_no_cell_is_a_formula_under_either_separator(text, separator):
    written = io.StringIO()
    csv.writer(written).writerow(["first", as_cell(text), as_cell(text)])
    [cells] = csv.reader(io.StringIO(written.getvalue()), delimiter=separator)
    assert not [cell for cell in cells if cell.lstrip().startswith(("=", "+", "-", "@"))]


def test_premis(office):
    assert_harmless("\n".join(found(office.premis(), "//*")))


def test_terminal(office):
    evidence = office.folder / "evidence"
    assert_harmless(office.run("audit", code=1).out)
    assert_harmless(office.run("history", ID).out, SHOWN)
    assert_harmless(office.run("list", ID).out, SHOWN[:3])
    assert_harmless(office.run("status").out, [SHOWN_ID])
    assert_harmless(office.run("prove", ESCAPE, "--output", evidence, code=2).err, [SHOWN[2]])
    assert_harmless(office.run("prove", ID, "--output", evidence).out, [SHOWN_ID])
    assert_harmless(office.run("check-proof", evidence, "--bag", office.bag, code=1).out)
    listed = (evidence / "data/files.jsonl").read_text()
    assert_harmless(listed, [SCRIPT, FORMULA])
    assert f"data/{ESCAPE}" in [json.loads(line)["path"] for line in listed.splitlines()]


def has_come(box, words):
    return any(words in f"{one['Subject']}\n{one.get_content()}" for one in box.messages)


def test_mail_and_log(office):
    refused = write_bag(office.folder, ESCAPE, make_bag() | payload(*NAMES))
    with (
        Mailbox() as box,
        Server(office.home.path, env=box.env | {"ICAT_SCHEDULE_ENABLED": "false"}) as site,
    ):
        jobs = [
            enqueue(office.home, "audit", {"ids": [ID]}, asked_by=ESCAPE),
            enqueue(office.home, "audit", {"ids": [" ".join(NAMES)]}, asked_by=ESCAPE),
            enqueue(office.home, "register", {"paths": [str(refused)]}, asked_by=ESCAPE),
        ]
        for job in jobs:
            finished(office.home.path, job.id)
        # Concerns that are found together share a message.
        for words in ("is damaged", "recorded in the catalog", "audit job failed", "bag refused"):
            wait_for(lambda words=words: has_come(box, words), f"an alert with {words!r}")
        log = site.log
    assert_harmless(log, SHOWN)
    for message in box.messages:
        assert "Bcc" not in message
        assert message.get_content_type() == "text/plain"
        assert_harmless(message["Subject"], [])
        assert_harmless(message.get_content().replace("\r\n", "\n"), SHOWN[2:3])
    [damage] = [message for message in box.messages if "damaged" in message["Subject"]]
    assert_harmless(damage.get_content().replace("\r\n", "\n"))
