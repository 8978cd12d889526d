"""The pages in headless Chromium, against `icat serve` with a real worker and a real peer."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from icat_admin.web.logins import add_login
from icat_admin.web.tokens import admin_token
from icat_plugin.base.home import Home
from icat_plugin.peers.serving.origins import served_origins
from tests.icat_admin.web.site import HOSTILE_AS_SHOWN, HOSTILE_NAMES, PASSWORD, Site
from tests.support.bags import make_bag, payload, random_bytes
from tests.support.command import icat
from tests.support.servers import Server, running, wait_for
from tests.support.sites import enrol

PATIENCE = 120_000
UNSCHEDULED = {"ICAT_SCHEDULE_ENABLED": "false", "ICAT_PEERS_TIMEOUT": "2m"}
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# What a screen reader or a narrow screen would stumble over.
FIND_FLAWS = """() => [
    ...[...document.querySelectorAll("input:not([type=hidden]), select, textarea")]
        .filter(field => !field.labels.length).map(field => `${field.name} has no label`),
    ...[...document.querySelectorAll("a, button")]
        .filter(one => !one.textContent.trim()).map(one => `${one.outerHTML} has no name`),
    ...document.querySelectorAll("h1").length == 1 ? [] : ["not one h1"],
    ...document.documentElement.scrollWidth > innerWidth ? ["it scrolls sideways"] : [],
]"""


@pytest.fixture
def browser():
    """For each test, since Playwright's event loop would be in the way of other tests' own."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "chromium is not installed; `make test` installs it."
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS)


@contextmanager
def watched_page(browser, server, **options):
    """Fails on a dialog, a script error, a breach of the policy or a request to another site."""
    page, troubles = browser.new_page(base_url=server.url, **options), []
    page.set_default_timeout(PATIENCE)
    page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
    page.on("pageerror", troubles.append)
    page.on("console", lambda line: line.type == "error" and troubles.append(line.text))
    page.on("request", lambda one: one.url.startswith(server.url) or troubles.append(one.url))
    yield page
    assert troubles == []


def log_in(page, name, password):
    """By keyboard alone."""
    page.goto("/")
    expect(page.get_by_label("Name")).to_be_focused()
    page.keyboard.type(name)
    page.keyboard.press("Tab")
    page.keyboard.type(password)
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Log out")).to_be_visible()


def choose(page, name):
    main = page.get_by_role("main")
    main.get_by_role("link", name=name).or_(main.get_by_role("button", name=name)).first.click()


def shows(page, heading):
    expect(page.get_by_role("heading", name=heading)).to_be_visible()
    assert page.evaluate(FIND_FLAWS) == [], page.url


def test_find_damage_accept_it_and_recover_a_deleted_catalog(browser, tmp_path):
    site = Site(tmp_path)
    origin, peer = (Server(home, env=UNSCHEDULED) for home in (site.home, tmp_path / "library"))
    enrol(site.home, {peer.home: (peer.url, "preserver")})
    add_login(site.home, "Marta", "administrator", PASSWORD)
    with running(origin, peer), watched_page(browser, origin) as page:
        site.register("maps")
        bag = site.register("letters", make_bag(payload(*HOSTILE_NAMES)))
        for name in HOSTILE_NAMES:
            (bag / "data" / name).write_text("Scanned again.")
        log_in(page, "Marta", PASSWORD)
        choose(page, "Audit everything now")
        shows(page, "Damage was found")
        choose(page, "Go to the overview")
        shows(page, "1 package is damaged")
        choose(page, "Show the packages")
        choose(page, "letters")
        for name in HOSTILE_AS_SHOWN:
            row = page.locator(".compared tr", has_text=f"data/{name}")
            expect(row).to_contain_text("14 bytes")

        choose(page, "Accept this change")
        page.get_by_label("Reason").fill(HOSTILE_NAMES[0])
        page.get_by_label("no longer a valid bag").check()
        choose(page, "Accept the change")
        shows(page, "The change was accepted")
        choose(page, "Go to the package")
        expect(page.locator(".heading .badge").first).to_have_text("Unchanged, as found")
        with page.expect_download() as download:
            choose(page, "Download evidence")
        download.value.save_as(tmp_path / "evidence.zip")
        assert (
            icat(tmp_path / "no", "check-proof", tmp_path / "evidence.zip", "--bag", bag).code == 0
        )

        wait_for(lambda: not served_origins(Home(peer.home))[0].lag, "the copy")
        shutil.rmtree(site.home.catalog)
        page.goto("/")
        shows(page, "The catalog is damaged or gone")
        choose(page, "Recover the catalog")
        choose(page, "Ask the peers")
        shows(page, "What will happen")
        assert not site.home.catalog.exists()
        choose(page, "Start the recovery")
        shows(page, "The catalog is recovered")
        choose(page, "Go to the overview")
        shows(page, "No damage found")
        page.goto("/package?id=letters")
        expect(page.locator(".timeline")).to_contain_text(f"by Marta “{HOSTILE_NAMES[0]}”")
    assert "Traceback" not in origin.log


def test_on_a_phone_with_live_progress(browser, tmp_path):
    site, long_name = Site(tmp_path), "minutes_" * 20
    bag = site.register(long_name, make_bag({f"data/{long_name}": b"First."}))
    (bag / "data" / long_name).write_text("Second.")
    site.audit()
    slow = site.register("film", make_bag({"data/reel": random_bytes(30_000_000)}), tmp_path / "v")
    site.home.settings_file.write_text(f'[[stores]]\npath = "{slow.parent}"\nrate = "200 kB"\n')
    phone = {"viewport": {"width": 320, "height": 640}}
    with (
        Server(site.home, env=UNSCHEDULED) as server,
        watched_page(browser, server, **phone) as page,
    ):
        log_in(page, "Marta", admin_token(site.home))
        page.keyboard.press("Tab")
        page.keyboard.press("Enter")
        expect(page.get_by_role("main")).to_be_focused()
        about = f"?id={long_name}&at={bag}"
        for path in (
            *("/", "/packages", "/peers", "/reports", "/recovery", "/logins"),
            *(f"/package{part}{about}" for part in ("", "/files", "/accept", "/withdraw")),
        ):
            policy = page.goto(path).headers["content-security-policy"]
            assert policy.startswith("default-src 'none';")
            assert "unsafe" not in policy
            assert page.evaluate(FIND_FLAWS) == [], path

        page.goto("/package?id=film")
        choose(page, "Audit now")
        choose(page, "All jobs")
        shows(page, "Under way")
        # The alert about the damage is listed too, since it waits for a channel.
        audit = page.get_by_role("row").filter(has=page.get_by_role("link", name="Audit"))
        audit.get_by_role("button", name="Cancel").focus()
        bar = page.locator("progress[value]")
        expect(bar).not_to_have_attribute("value", bar.get_attribute("value"))
        page.keyboard.press("Enter")
        shows(page, "It was cancelled")
        expect(page.locator(".badge")).to_have_text("Cancelled")
