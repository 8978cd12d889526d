"""A new site, from its first login to a report, in Chromium against `icat serve` and its worker."""

import lxml.html
from playwright.sync_api import expect

from icat_admin.web.tokens import admin_token
from icat_plugin.base.home import Home
from tests.icat_admin.web.sample import chromium, submit
from tests.icat_admin.web.test_browser import UNSCHEDULED, choose, log_in, shows, watched_page
from tests.support.bags import AIP_UUID, make_aip, write_bag
from tests.support.servers import Server


def go_to_setup(page):
    page.get_by_role("navigation", name="Main").get_by_role("link", name="Set-up").click()
    shows(page, "1. Name a store")


def test_from_the_first_login_to_a_store_damage_a_repair_and_a_report(tmp_path):
    home = Home(tmp_path / "home")
    bags = {
        name: write_bag(tmp_path / name, f"Łódź maps-{AIP_UUID}", make_aip())
        for name in ("vault", "mirror")
    }
    with (
        Server(home, env=UNSCHEDULED) as server,
        chromium() as browser,
        watched_page(browser, server) as page,
    ):
        log_in(page, "Marta", admin_token(home))
        shows(page, "No packages yet")
        choose(page, "Start the set-up")
        for name, result in (("vault", "Registered: 1"), ("mirror", "Added as a copy: 1")):
            page.locator("#store").get_by_role("link").click()
            page.get_by_label("Allow repairs here").check()
            submit(page, "Check, and show the lines", path=tmp_path / name, name=name)
            # The one step that is the server administrator's.
            with home.settings_file.open("a") as settings:
                settings.write(page.locator("pre").text_content())
            choose(page, "Back to the steps")
            page.locator("#register tr", has_text=name).get_by_role("button").dblclick()
            expect(page.get_by_role("main")).to_contain_text(result)
            go_to_setup(page)

        (bags["vault"] / "data/objects/hello.txt").write_text("Rot.")
        choose(page, "Audit everything now")
        shows(page, "Damage was found")
        go_to_setup(page)
        expect(page.locator(".checklist .badge")).to_have_text(["Done"] * 3 + ["To do"] * 2)

        page.goto("/")
        shows(page, "1 copy is damaged")
        page.locator(".tiles").get_by_role("link", name="Damaged").click()
        choose(page, "Łódź maps")
        choose(page, "Plan a repair")
        shows(page, "Carry out this plan?")
        page.get_by_label("Reason").fill("A bad sector")
        choose(page, "Repair 1 copy")
        expect(page.locator("[data-announce]")).to_have_text("Repaired")
        assert (bags["vault"] / "data/objects/hello.txt").read_text() == "Hello.\n"

        page.goto("/")
        shows(page, "No damage found")
        page.goto("/reports")
        with page.expect_download() as download:
            choose(page, "Download the report")
        report = " ".join(lxml.html.parse(download.value.path()).getroot().text_content().split())
    assert "Every copy was audited in this period, and was intact" in report
    assert f"Damaged Łódź maps ({AIP_UUID})" in report
    assert "A bad sector" in report
    assert "Traceback" not in server.log
