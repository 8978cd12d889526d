"""Whatever shows something, in Chromium without JavaScript. The tests share one site."""

import csv
import io
import re

import lxml.html
import pytest
from playwright.sync_api import expect

from bagit_hooks.packages.holdings import Holdings
from icat_admin.web.pages.rendering import link
from icat_plugin.jobs.table import Jobs
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.site import card_bytes, parse_card
from tests.icat_admin.web import sample as samples
from tests.icat_admin.web.sample import FORMULA, WITHDRAWN_UUID, submit
from tests.icat_admin.web.test_browser import choose
from tests.support.bags import AIP_UUID
from tests.support.buckets import be_away
from tests.support.servers import run_jobs
from tests.support.sites import card_of


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    sample = samples.Sample(tmp_path_factory.mktemp("sample"))
    with samples.served(sample.home) as sample.url:
        yield sample


@pytest.fixture(scope="module")
def page(sample):
    with samples.chromium() as browser:
        yield samples.log_in(samples.open_page(browser, sample.url, java_script_enabled=False))


def main_of(page):
    return lxml.html.fromstring(page.content()).find(".//main")


def text_of(element):
    return " ".join(element.text_content().split())


def lines(page, column=1):
    """The text of the link or badge in one column of each line."""
    cells = main_of(page).xpath(f".//tbody/tr/td[{column}]")
    return [text_of(next(iter(cell.xpath("a | span[not(@class='id')]")), cell)) for cell in cells]


def download(page, button):
    with page.expect_download() as started:
        choose(page, button)
    return started.value.suggested_filename, started.value.path().read_bytes()


def table_in(content):
    return list(csv.DictReader(io.StringIO(content.decode("utf-8-sig"))))


def test_each_copy_is_in_one_tile_and_each_tile_opens_what_it_counts(page):
    page.goto("/")
    tiles = main_of(page).xpath(".//ul[@class='tiles']//a")
    shown = {}
    for tile in tiles:
        page.goto(tile.get("href"))
        shown[text_of(tile.find("span"))] = sorted(lines(page, 2))
        assert len(lines(page)) == int(tile.findtext("b"))
    assert shown == {
        "Intact": ["Intact"] * 4,
        "Damaged": ["Damaged", "Damaged", "Missing"],
        "Unchecked": ["Could not check", "Not yet audited"],
        "Overdue": ["Overdue"] * 2,
    }
    assert tiles[0].findtext("small") == "of 11 copies"


def test_the_overview_names_no_command_where_a_page_does_the_job_and_one_token(page):
    page.goto("/")
    text = text_of(main_of(page))
    assert set(re.findall(r"icat \w+", text)) == {"icat serve", "icat worker"}
    assert " --" not in text
    assert len(re.findall(r"[0-9a-f]{64}", page.content())) == 1


def test_a_withdrawn_package_keeps_its_name_store_and_last_check(page, sample):
    page.goto(link("/packages", result="withdrawn", store=sample.retired))
    [row] = main_of(page).xpath(".//tbody/tr")
    assert lines(page) == ["Café menus"]
    assert f"{WITHDRAWN_UUID}Was in {sample.retired}" in text_of(row)
    assert row.xpath(".//time")


@pytest.mark.parametrize(
    ("words", "found"),
    [
        ("lodz", [("Łódź maps", "Name or identifier")]),
        ("O'BRIEN", [("O\u2019Brien diaries", "Name or identifier")]),
        ("cafe menus", [("Café menus", "Name or identifier")]),
        (
            "muller",
            [
                ("Müller papers", "Name or identifier"),
                ("deeds", "data/from Müller.txtFile name"),
                ("deeds", "data/Müller/will.txtFolder name"),
            ],
        ),
        ("<script>", [("charters", "data/<script>alert(1)</script>Folder name")]),
    ],
)
def test_search_folds_and_ranks_names_above_paths(page, words, found):
    page.goto("/packages")
    submit(page, "Search", search=words)
    assert list(zip(lines(page), lines(page, 2), strict=True)) == found


def test_search_finds_a_digest_and_keeps_to_a_filter(page):
    page.goto(link("/package/files", id="deeds"))
    files = table_in(download(page, "Export as CSV")[1])
    [digest] = [one["digest"] for one in files if one["path"].endswith("will.txt")]
    page.goto(link("/packages", search=digest))
    assert lines(page, 2) == ["data/Müller/will.txtDigest"]
    page.goto("/packages?search=muller&store=tape")
    assert lines(page) == ["Müller papers"]


def test_the_packages_that_are_short_of_copies_and_the_volumes_that_are_due(page):
    page.goto("/")
    concern = page.locator("[data-code=short_of_copies]")
    expect(concern).to_contain_text("6 packages are short")
    concern.get_by_role("link").click()
    expect(page.locator("tbody tr")).to_have_count(6)
    assert dict(zip(lines(page), lines(page, 2), strict=True))["charters"] == "1 of 2"
    choose(page, "Volumes")
    expect(page.locator("tbody tr")).to_contain_text(re.compile("T1.*Due.*--volume=T1", re.DOTALL))
    [volume] = table_in(download(page, "Export as CSV")[1])
    assert (volume["volume"], volume["is_due"]) == ("T1", "True")


def test_an_export_has_every_line_and_no_formula(page, monkeypatch):
    monkeypatch.setattr("icat_admin.web.pages.packages.PAGE_SIZE", 1)
    page.goto("/packages?result=unknown")
    name, content = download(page, "Export as CSV")
    assert name.startswith("packages-Unchecked-for-any-reason-Harbour-Archive-")
    unread, changed = table_in(content)
    assert (unread["name"], unread["id"]) == (f"'{FORMULA}", f"'{FORMULA}")
    assert (changed["version"], changed["version_checked"]) == ("2", "1")
    for path in ("/packages?result=short", "/packages?search=1", "/unregistered", "/jobs"):
        page.goto(path)
        cells = [one for row in table_in(download(page, "Export")[1]) for one in row.values()]
        assert cells or path == "/jobs"
        assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]


def test_wrong_dates_keep_the_form_and_a_retired_store_has_a_report(page, sample):
    page.goto("/reports")
    page.get_by_label("Store").select_option(label=f"{sample.retired} (retired)")
    page.get_by_label("Spreadsheet").check()
    submit(page, "Download the report", since="2021-03-02", until="2021-03-01")
    expect(page.get_by_role("alert").last).to_contain_text("before it starts")
    expect(page.get_by_label("From")).to_have_value("2021-03-02")
    page.get_by_label("Until").fill("")
    name, content = download(page, "Download the report")
    assert re.fullmatch(r"fixity-report-.*old-disk-from-2021-03-02-Harbour-Archive-.*\.csv", name)
    checks = [row for row in table_in(content) if row["record"] == "check"]
    assert [(row["package"], row["result"]) for row in checks] == [(WITHDRAWN_UUID, "ok")]
    page.goto("/reports/download?since=yesterday")
    expect(page.get_by_label("From")).to_have_value("yesterday")


def test_a_report_has_names_earlier_audits_and_what_is_not_registered(page, sample):
    page.goto("/reports")
    report = lxml.html.fromstring(download(page, "Download the report")[1])
    text = text_of(report.body)
    assert f"Łódź maps ({AIP_UUID})" in text
    assert "2 bags are not registered" in text
    assert str(sample.store / "<b>newer") in text
    assert "Version 2 is not yet audited. Against version 1, this copy was intact on" in text
    page.get_by_label("Store").select_option("mirror")
    assert b"not registered" not in download(page, "Download the report")[1]


def test_evidence_is_named_after_its_package_with_its_accents(page):
    page.goto(link("/package", id=AIP_UUID))
    assert download(page, "Download evidence")[0].startswith(f"evidence-Łódź-maps-{AIP_UUID}-")


def test_an_uploaded_card_is_compared_with_the_fingerprint_that_was_heard(page, sample):
    theirs = sample.card_of_stranger()
    page.goto("/setup/peer")
    assert parse_card(download(page, "Download our card")[1]) == card_of(sample.home)
    upload = {"name": "card.json", "mimeType": "text/plain"}
    content = card_bytes(theirs).decode().encode("utf-16")
    page.get_by_label("Or upload it").set_input_files(upload | {"buffer": content})
    submit(page, "Check, and show", fingerprint=card_of(sample.home).fingerprint)
    expect(page.get_by_role("main")).to_contain_text("The fingerprints differ")
    expect(page.locator("pre")).to_have_count(0)
    submit(page, "Check, and show", fingerprint=theirs.fingerprint.upper().replace("-", " "))
    expect(page.get_by_role("main")).to_contain_text("The fingerprints match")
    expect(page.locator("pre")).to_contain_text("icat peer add - --role preserver")


def test_unregistered_bags_are_registered_from_the_overview_once(page, sample):
    page.goto("/")
    form = page.locator("form", has_text="Register them")
    inputs = lxml.html.fromstring(form.inner_html()).iter("input")
    fields = {one.name: one.value for one in inputs}
    address = form.get_attribute("action")
    submit(page, "Register them")
    assert page.request.post(address, form=fields).url == page.url
    run_jobs(sample.home)
    page.reload()
    expect(page.get_by_role("main")).to_contain_text("Registered: 2")
    [job] = Jobs(sample.home).recent(kind="enrol")
    with Origin.open(sample.home) as origin:
        assert Holdings(origin).get("new arrival").events[0].who == job.asked_by == "Marta"
    page.goto("/unregistered")
    expect(page.get_by_role("main")).to_contain_text("No unregistered bag is known")


def test_the_peers_page_says_whether_the_policy_is_met(page, sample):
    network = sample.protect(sample.url)
    page.goto("/peers")
    expect(page.locator("#policy")).to_have_text(
        "The policy is not met. 2 of 4 answered, and 3 must."
    )
    expect(page.locator("tr", has_text="s3://vault/icat")).to_contain_text("Up to date")
    assert len(table_in(download(page, "Export as CSV")[1])) == 5
    network.bucket.disturb = be_away
    with network.without("boris"):
        network.verify()
    page.reload()
    expect(page.locator("#policy")).to_have_text("The policy is met. 3 of 4 answered, and 3 must.")
    expect(page.locator("#bucket-policy")).to_contain_text("0 of 1 answered")
    expect(page.locator("tr", has_text="s3://vault/icat")).to_contain_text("Needs a look")
