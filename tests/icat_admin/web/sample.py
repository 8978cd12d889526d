"""A site with something of everything, served in this process, and a tour of all its pages.

To write a screenshot of every page: python -m tests.icat_admin.web.sample FOLDER
"""

import argparse
import os
import re
import shutil
import socket
import tempfile
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest import mock

import uvicorn
from playwright.sync_api import expect, sync_playwright

from icat_admin.web.app import create_app
from icat_admin.web.logins import add_login
from icat_admin.web.pages.rendering import link
from icat_plugin.base.home import Home
from icat_plugin.bucket_enrolment import add_bucket
from icat_plugin.buckets.settings import Location
from icat_plugin.peers.identity.site import card_bytes, set_up_site
from tasks.engine.queueing import enqueue
from tests.icat_admin.web.site import HOSTILE_NAMES, PASSWORD, Site
from tests.icat_admin.web.test_browser import FLAGS, PATIENCE, choose
from tests.support.bags import AIP_UUID, bag_called, make_aip, payload, write_bag
from tests.support.buckets import ADDRESS, MemoryBucket
from tests.support.command import icat_here
from tests.support.network import Network
from tests.support.s3 import dummy_environment
from tests.support.servers import run_jobs, wait_for
from tests.support.sites import ROLES, card_of, enrol

WITHDRAWN_UUID = "0b7e41c2-5d3a-4f68-9a17-c4e2d80f6b35"
FORMULA = HOSTILE_NAMES[1]
DESKTOP, PHONE = {"width": 1200, "height": 800}, {"width": 320, "height": 640}


class Sample(Site):
    """Copies in every state, a tape that is due, a retired store and two unregistered bags."""

    def __init__(self, folder):
        super().__init__(folder)
        self.folder, self.store, self.retired = folder, folder / "vault", folder / "old-disk"
        stores = {
            "vault": "repair = true",
            "mirror": "",
            "scans": 'interval = "1ms"',
            "tape": 'offline = true\ninterval = "1ms"',
            "annex": "",
        }
        lines = ["[copies]", "minimum = 2"]
        for name, more in stores.items():
            lines += ["[[stores]]", f'name = "{name}"', f'path = "{folder / name}"', more]
        self.home.settings_file.write_text("\n".join([*lines, ""]))
        add_login(self.home, "Marta", "administrator", PASSWORD)
        self._fill()

    def run(self, *arguments, code=0):
        done = icat_here(self.home.path, *arguments)
        assert done.code == code, done.out + done.err

    def _write(self, name, *stores, files=("letter.txt",)):
        tree = bag_called(name, payload(*files))
        return [write_bag(self.folder / store, name, tree) for store in stores]

    def _fill(self):
        for store in ("vault", "mirror"):
            write_bag(self.folder / store, f"Łódź maps-{AIP_UUID}", make_aip())
        write_bag(self.retired, f"Café menus-{WITHDRAWN_UUID}", make_aip(WITHDRAWN_UUID))
        [rotten, _] = self._write("charters", "vault", "mirror", files=HOSTILE_NAMES)
        [lost] = self._write("deeds", "vault", files=("Müller/will.txt", "from Müller.txt"))
        self._write("Müller papers", "vault", "tape")
        self._write("O\u2019Brien diaries", "vault")
        self._write(FORMULA, "annex")
        [late, _] = (*self._write("glass plates", "scans"), *self._write("negatives", "scans"))
        online = ("vault", "mirror", "scans", "annex", "old-disk")
        self.run("register", *(self.folder / name for name in online))
        self.run("register", self.folder / "tape", "--volume", "T1")
        (rotten / "data" / HOSTILE_NAMES[0]).write_text("Rot.")
        (late / "data/letter.txt").write_text("Rot.")
        shutil.rmtree(lost)
        (self.folder / "annex").rename(self.folder / "unmounted")
        for name in ("new arrival", "<b>newer"):
            self._write(name, "vault")
        self.audit()
        self.run("withdraw", WITHDRAWN_UUID, "--reason", "Returned to the donor")
        self._write("O\u2019Brien diaries", "vault", files=("letter.txt", "index.txt"))
        self.run("accept", "O\u2019Brien diaries", "--reason", "An index was added")

    def protect(self, url):
        """Add a bucket, and four peers of which two are away.

        They live in memory. Their address is this site's own, so that nothing else is contacted.
        """
        network = Network(self.folder / "network", {})
        network.origin, network.now = self.home, time.time()
        bucket = network.bucket = MemoryBucket(time.time)
        network.environment = replace(network.environment, open_bucket=lambda _: bucket)
        for name, role in ROLES.items():
            network.peers[name] = network.new_home(name)
            enrol(self.home, {network.peers[name]: (url, role)})
            network.restart(name)
        network.seal()
        location = Location(ADDRESS, url)
        add_bucket(self.home, location, "preserver", list, environment=network.environment)
        with network.without("boris", "clara"):
            network.verify()
        return network

    def card_of_stranger(self, name="Town Library"):
        home = Home(self.folder / "stranger")
        set_up_site(home, name, "https://library.example")
        return card_of(home)


@contextmanager
def served(home):
    """The address of the site's pages. There is no worker, and nothing keeps watch."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        server = uvicorn.Server(uvicorn.Config(create_app(home), lifespan="off", log_config=None))
        thread = threading.Thread(target=server.run, args=[[listener]], daemon=True)
        with mock.patch.dict(os.environ, dummy_environment(url)):
            thread.start()
            try:
                wait_for(lambda: server.started, "the server")
                yield url
            finally:
                server.should_exit = True
                thread.join()


@contextmanager
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "chromium is not installed; `make test` installs it."
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS)


def open_page(browser, url, **options):
    page = browser.new_page(base_url=url, **{"viewport": DESKTOP} | options)
    page.set_default_timeout(PATIENCE)
    page.goto("/login?next=/logins")
    return page


def log_in(page):
    page.get_by_label("Name").fill("Marta")
    page.get_by_label("Password").fill(PASSWORD)
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Log out")).to_be_visible()
    return page


def submit(page, button, **fields):
    for name, text in fields.items():
        page.locator(f"main [name={name}]").fill(str(text))
    with page.expect_navigation():
        choose(page, button)


def tour(browser, sample, url):
    """Show every page in turn. Yields a name for each, and the browser's page."""
    new = Site(Path(tempfile.mkdtemp(dir=sample.folder)))
    add_login(new.home, "Marta", "administrator", PASSWORD)
    with served(new.home) as new_url:
        page = open_page(browser, new_url)
        yield "login", page
        log_in(page)
        yield from _visit(page, {"new-overview": "/", "new-setup": "/setup"})
        page.close()
    page = log_in(open_page(browser, url))
    damaged = {"id": "charters", "at": sample.store / "charters"}
    yield from _visit(page, _addresses(damaged))
    yield from _forms(page, sample)
    sample.protect(url)
    yield from _visit(page, {"peers": "/peers", "recovery": "/recovery"})
    page.close()


def _addresses(damaged):
    plain = ["packages", "volumes", "unregistered", "reports", "logins", "setup", "setup/pin"]
    return {
        "overview": "/",
        **{path.replace("/", "-"): f"/{path}" for path in plain},
        "packages-short": "/packages?result=short",
        "search": "/packages?search=muller",
        "package": link("/package", id="charters"),
        "package-withdrawn": link("/package", id=WITHDRAWN_UUID),
        "package-files": link("/package/files", id=AIP_UUID),
        "package-accept": link("/package/accept", **damaged),
        "package-withdraw": link("/package/withdraw", **damaged),
        "logins-remove": "/logins/remove?name=Marta",
        "reports-refused": "/reports/download?since=2026-03-02&until=2026-03-01",
        "unknown-address": "/nowhere",
    }


def _visit(page, addresses):
    for name, address in addresses.items():
        page.goto(address)
        yield name, page


def _forms(page, sample):
    card = card_bytes(sample.card_of_stranger()).decode()
    for name, fields in {
        "store": {"path": sample.retired, "name": "old disk"},
        "alerts": {"to": "archive@example.org", "smtp_host": "mail.example.org"},
        "bucket": {"address": "s3://archive/icat"},
        "peer": {"card": card},
    }.items():
        page.goto(f"/setup/{name}")
        submit(page, "Check, and show", **fields)
        yield f"setup-{name}", page
    page.goto("/packages?result=damaged")
    page.get_by_label("Select all").check()
    submit(page, "Accept")
    yield "accept-several", page
    page.goto("/package?id=charters")
    submit(page, "Plan a repair")
    expect(page.get_by_role("main")).to_contain_text("Carry out this plan?")
    yield "repair", page
    audit = enqueue(sample.home, "audit", {"ids": ["charters", AIP_UUID]}, asked_by="Marta")
    enqueue(sample.home, "audit", {"ids": ["unknown"]}, asked_by="Marta")
    run_jobs(sample.home)
    yield from _visit(page, {"job": f"/job?id={audit.id}", "jobs": "/jobs", "actions": "/actions"})
    report = sample.folder / "report.html"
    sample.run("report", "--output", report)
    yield from _visit(page, {"report": report.as_uri()})
    page.goto("about:blank")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="a pattern for the names of the files")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, chromium() as browser:
        sample = Sample(Path(scratch))
        with served(sample.home) as url:
            for name, page in tour(browser, sample, url):
                for device, size in (("desktop", DESKTOP), ("phone", PHONE)):
                    for scheme in ("light", "dark"):
                        file = options.folder / f"{name}-{device}-{scheme}.png"
                        if re.search(options.only, file.name):
                            page.set_viewport_size(size)
                            page.emulate_media(color_scheme=scheme)
                            page.screenshot(path=file, full_page=True)


if __name__ == "__main__":
    main()
