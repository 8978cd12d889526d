import io
import re
import shutil
import zipfile

import pytest

from bagit_hooks.operations.register import find_candidates, register
from bagit_hooks.packages.holdings import Holdings
from icat_admin.web.pages import package as package_page
from icat_admin.web.pages import packages
from icat_admin.web.pages.rendering import link
from icat_plugin.jobs.table import Jobs
from icat_plugin.origin import Origin
from tasks.alerts.look import site_standing
from tests.icat_admin.web.site import HOSTILE_AS_SHOWN, HOSTILE_NAMES
from tests.support.bags import make_bag, payload, rot_container, write_bag


def on_record(site, package_id):
    with Origin.open(site.home) as origin:
        return Holdings(origin).get(package_id)


def listed(page):
    return page.document.xpath("//tbody/tr/td[1]//bdi[not(parent::small)]/text()")


@pytest.fixture
def changed(site):
    """A package that was made again, as a valid bag with one other file, and then audited."""
    site.register("letters", make_bag({"data/a.txt": b"First."}))
    write_bag(site.store, "letters", make_bag({"data/a.txt": b"Second."}))
    site.audit()
    return site.store / "letters"


def test_search_filter_and_paging(site, monkeypatch):
    monkeypatch.setattr(packages, "PAGE_SIZE", 2)
    for name in ("map-1", "map-2", "map-3", "café"):
        site.register(name)
    site.register("film", folder=site.store.with_name("vault"))
    (site.store / "map-3/data/letter.txt").write_text("Rot.")
    site.audit()
    reader = site.person("Reader", "read-only")
    first = reader.get(link("/packages", store=site.store))
    assert listed(first) == ["map-3", "café"]
    assert listed(reader.follow(first, "Next")) == ["map-1", "map-2"]
    assert listed(reader.get("/packages?page=99")) == ["map-2"]
    found = reader.get("/packages?search=MAP-")
    assert listed(found) == ["map-1", "map-2"]
    assert listed(reader.follow(found, "Next"))[0] == "map-3"
    assert listed(reader.get("/packages?search=cafe\u0301"))[0] == "café"
    assert listed(reader.get("/packages?result=damaged")) == ["map-3"]
    assert listed(reader.get(link("/packages", store=site.store.with_name("vault")))) == ["film"]
    assert "Nothing matches" in reader.get("/packages?search=%25").text


def test_files_come_in_pages(site, monkeypatch):
    monkeypatch.setattr(package_page, "_FILES_A_PAGE", 4)
    tree = make_bag(payload("a", "b", "c"))
    site.register("letters", tree)
    marta = site.person()
    first = marta.get("/package/files?id=letters")
    assert listed(first) + listed(marta.follow(first, "Next")) == sorted(tree)


def test_damage_shows_expected_beside_found_and_names_an_intact_copy(site):
    bag, spare = site.register("letters"), site.register("letters", folder=site.store / "spare")
    (bag / "data/letter.txt").write_text("Rot.")
    difference = site.audit().faults[0].verdict.differences[0]
    page = site.person().get("/package?id=letters")
    _, expected, found = page.document.xpath("//table[contains(@class, 'compared')]//td")
    assert difference.expected.digests["sha256"] in expected.text_content()
    assert f"4 bytes{difference.found.digests['sha256']}" in found.text_content()
    assert f"An intact copy is at {spare}" in page.text


def test_a_rotten_copy_is_not_offered_for_a_mended_one(site):
    rotten = make_bag() | {"data/letter.txt": b"Rot."}
    for folder in (site.store, site.store / "spare"):
        site.register("letters", rotten, folder, as_found="It came so")
    mended = write_bag(site.store, "letters")
    site.audit()
    marta = site.person()
    page = marta.get("/package?id=letters")
    assert "now matches the bag's own manifest" in page.text
    assert "Do not restore this copy" in page.text
    assert "An intact copy" not in page.text
    assert "Unchanged, as found" in page.text
    assert "Unchanged, as found" in marta.get("/packages").text

    form = marta.follow(page, "Accept")
    assert "how damage usually looks" not in form.text
    marta.outcome(marta.press(form, "Accept", reason="Mended"))
    assert re.search(f"{mended} Intact [a-z ]+ Yes", marta.get("/package?id=letters").text)


def test_a_changed_archive_is_accepted_only_as_it_was_reviewed(site):
    archive = write_bag(site.store, "letters", container="zip")
    register(site.home, find_candidates(site.home, [archive]), who="ann")
    rot_container(archive)
    site.audit()
    marta = site.person()
    form = marta.follow(marta.get("/package?id=letters"), "Accept")
    assert "only if you know who repacked" in form.text
    rot_container(archive, bit=2)
    assert "changed again" in marta.outcome(marta.press(form, "Accept", reason="Meant")).text

    form = marta.follow(marta.get("/package?id=letters"), "Accept")
    assert "was accepted" in marta.outcome(marta.press(form, "Accept", reason="Meant")).text


def test_accepting_records_the_name_and_reason_and_ends_the_alert(site, changed):
    marta = site.person()
    marta.outcome(marta.press(marta.get("/package?id=letters"), "Audit now"))
    assert site_standing(site.home).level == "damage"
    form = marta.follow(marta.get("/package?id=letters"), "Accept")
    assert "The reason is empty" in marta.press(form, "Accept", reason=" ").text
    job = marta.press(form, "Accept", reason="Scanned\r\nagain")
    assert "The change was accepted" in marta.outcome(job).text
    event = on_record(site, "letters").events[-1]
    assert (event.kind, event.who, event.reason) == ("accepted", "Marta", "Scanned again")
    assert marta.get("/").tiles["Intact"] == 1
    assert site_standing(site.home).level == "notice"


def test_what_changed_after_the_review_is_not_accepted(site, changed):
    marta = site.person()
    form = marta.follow(marta.get("/package?id=letters"), "Accept")
    write_bag(site.store, "letters", make_bag({"data/a.txt": b"Forged."}))
    assert "changed again" in marta.outcome(marta.press(form, "Accept", reason="Meant")).text
    assert len(on_record(site, "letters").versions) == 1


def test_an_invalid_bag_is_accepted_only_as_found(site):
    (site.register("letters") / "data/letter.txt").write_text("Edited.")
    site.audit()
    marta = site.person()
    form = marta.follow(marta.get("/package?id=letters"), "Accept")
    assert "how damage usually looks" in form.text
    assert "You must tick this" in form.text
    again = marta.press(form, "Accept", reason="Meant")
    assert (again.status, again.document.findtext(".//textarea")) == (400, "Meant")
    marta.outcome(marta.press(form, "Accept", reason="Meant", as_found="on"))
    assert "Recorded as found" in marta.get("/package?id=letters").text


def test_withdrawing_a_lost_copy_and_then_the_package(site):
    kept, lost = site.register("letters"), site.register("letters", folder=site.store / "spare")
    shutil.rmtree(lost)
    site.audit()
    marta = site.person()
    form = marta.follow(marta.get("/package?id=letters"), "Withdraw this copy")
    marta.outcome(marta.press(form, "Withdraw", reason="Disk retired"))
    assert [copy.place for copy in on_record(site, "letters").copies] == [str(kept)]
    form = marta.follow(marta.get("/package?id=letters"), "Withdraw")
    marta.outcome(marta.press(form, "Withdraw", reason="Returned"))
    assert "Withdrawn by Marta “Returned”" in marta.get("/package?id=letters").text
    assert on_record(site, "letters").is_withdrawn


@pytest.mark.parametrize(
    ("package_id", "shown"),
    [
        ('"><img src=x onerror=alert(1)>', '"><img src=x onerror=alert(1)>'),
        ("line\nbreak \u202etxt.exe", "line\\nbreak \\u202etxt.exe"),
        ("caf\udce9 `+&#?%41`", "caf\\xe9 `+&#?%41`"),
    ],
)
def test_other_peoples_text_stays_text(site, package_id, shown):
    site.store = site.store.with_name(package_id)
    site.register(package_id, make_bag(payload("plain.txt")))
    write_bag(site.store, package_id, make_bag(payload(*HOSTILE_NAMES)))
    marta = site.person("<b>Marta</b>")
    audited = marta.outcome(marta.press(marta.get("/"), "Audit everything"))
    overview = marta.get("/")
    listing = marta.follow(overview, str(site.store.parent))
    damaged = marta.follow(listing, shown)
    form = marta.follow(damaged, "Accept")
    accepted = marta.outcome(marta.press(form, "Accept", reason=HOSTILE_NAMES[0] + "\x07"))
    package = marta.follow(accepted, "Go to the package")
    files = marta.follow(package, "version 2")
    assert "by <b>Marta</b> “<script>alert(1)</script>\\x07”" in package.text
    for page in (damaged, form, package, files):
        assert all(f"data/{name}" in page.text for name in HOSTILE_AS_SHOWN)
    for page in (audited, overview, listing, damaged, form, accepted, package, marta.get("/jobs")):
        assert shown in page.text
        assert not page.document.xpath("//main//script | //img | //bdi/*")
        assert not set("\x07\x1b\u202e") & set(page.response.text)


def test_a_reader_downloads_evidence_and_reports(site):
    site.register("letters")
    site.audit()
    reader = site.person("Reader", "read-only")
    evidence = reader.follow(reader.get("/package?id=letters"), "Download evidence").response
    assert evidence.headers["content-disposition"].startswith('attachment; filename="evidence-')
    names = zipfile.ZipFile(io.BytesIO(evidence.content)).namelist()
    assert any(name.endswith("bagit.txt") for name in names)
    for name in reader.get("/reports").document.xpath("//input[@name='format']/@value"):
        report = reader.get(link("/reports/download", format=name, store=site.store)).response
        assert report.headers["content-disposition"].startswith("attachment;")
        assert "letters" in report.text
    assert "letters" not in reader.get("/reports/download?format=csv&until=2001").response.text


def test_jobs_are_cancelled_and_retried(site):
    site.register("letters")
    marta = site.person()
    waiting = marta.press(marta.get("/"), "Seal now")
    assert "No worker is running" in waiting.text
    assert "Cancelled" in marta.press(waiting, "Cancel").text
    overview = marta.get("/")
    site.home.catalog.rename(site.home.path / "aside")
    failed = marta.outcome(marta.press(overview, "Check the catalog"))
    assert "The catalog is gone" in failed.text
    (site.home.path / "aside").rename(site.home.catalog)
    assert marta.get("/").headline == "The catalog is damaged or gone"
    assert "No damage was found" in marta.outcome(marta.press(failed, "Try again")).text
    assert Jobs(site.home).counts()["failed"] == 0
    assert "damaged or gone" not in marta.get("/").text


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/package", 404),
        ("/package?id=unknown", 404),
        ("/package?id=%00%ff", 404),
        ("/package?id=" + "x" * 20_000, 404),
        ("/package/files?id=letters&version=7", 404),
        ("/package/files?id=letters&after=%ff%00", 200),
        ("/package/accept?id=letters", 400),
        ("/package/withdraw?id=unknown", 404),
        ("/package/evidence?id=unknown", 404),
        ("/packages?page=-1", 400),
        ("/packages?page=" + "9" * 30, 400),
        ("/packages?page=0&search=%00%ff&result=%ff&store=%ff", 200),
        ("/job?id=99", 404),
        ("/job?id=%C2%B2", 400),
        ("/reports/download?format=pdf", 400),
        ("/reports/download?since=yesterday", 400),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_address_gets_a_plain_page(site, path, status):
    site.register("letters")
    page = site.person().get(path)
    assert (page.status, bool(page.headline)) == (status, True)


def test_an_overlong_form_is_refused(site):
    site.register("letters")
    marta = site.person()
    form = marta.get("/package/withdraw?id=letters")
    for length in (3000, 100_000):
        assert marta.press(form, "Withdraw", reason="x" * length).status == 400
    assert not Jobs(site.home).recent()
