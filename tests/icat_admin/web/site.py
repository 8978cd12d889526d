"""A site whose pages are asked for in this process, and read as a browser would parse them."""

import asyncio

import httpx
import lxml.html

from bagit_hooks.operations.audit import AuditRequest, audit
from bagit_hooks.operations.register import find_candidates, register
from icat_admin.web.app import create_app
from icat_admin.web.logins import add_login
from icat_plugin.base.home import Home
from icat_plugin.peers.identity.site import set_up_site
from tests.support.bags import bag_called, write_bag
from tests.support.servers import run_jobs

PASSWORD = "four unrelated words"
SITE_NAME = "Harbour Archive"
HOSTILE_NAMES = ("<script>alert(1)</script>", "=1+1", "bell\x07\x1b[31m.txt")
HOSTILE_AS_SHOWN = ("<script>alert(1)</script>", "=1+1", "bell\\x07\\x1b[31m.txt")


class Site:
    def __init__(self, folder):
        self.home, self.store = Home(folder / "home"), folder / "store"
        set_up_site(self.home, SITE_NAME)

    def register(self, name, tree=None, folder=None, **options):
        bag = write_bag(
            folder or self.store, name, tree or (None if name == "letters" else bag_called(name))
        )
        registration = register(self.home, find_candidates(self.home, [bag]), who="ann", **options)
        assert not registration.packages[0].errors
        return bag

    def audit(self, **options):
        return audit(self.home, AuditRequest(), who="ann", **options)

    def stranger(self, address="192.0.2.1", url="http://archive.example"):
        return Person(self.home, address, url)

    def person(self, name="Marta", role="administrator"):
        add_login(self.home, name, role, PASSWORD)
        person = self.stranger()
        assert person.log_in(name).status == 200
        return person


class Person:
    def __init__(self, home, address, url):
        self.home = home
        self.client = httpx.AsyncClient(
            transport=httpx.ASGITransport(create_app(home), client=(address, 1)),
            base_url=url,
            headers={"Accept": "text/html"},
            follow_redirects=True,
        )

    def send(self, method, path, **options):
        return Page(asyncio.run(self.client.request(method, path, **options)))

    def get(self, path):
        return self.send("GET", path)

    def log_in(self, name, password=PASSWORD, path="/login"):
        return self.send("POST", path, data={"name": name, "password": password})

    def follow(self, page, text):
        return self.get(page.link(text))

    def press(self, page, button, **typed):
        [form] = page.document.xpath("//form[.//button[starts-with(., $text)]]", text=button)
        return self.send("POST", form.action, data=dict(form.form_values()) | typed)

    def outcome(self, job_page):
        run_jobs(self.home)
        return self.get(job_page.response.url)


class Page:
    def __init__(self, response):
        self.response, self.status, self.path = response, response.status_code, response.url.path

    @property
    def document(self):
        return lxml.html.fromstring(self.response.text)

    @property
    def text(self):
        return " ".join(self.document.find(".//main").text_content().split())

    @property
    def headline(self):
        return self.document.find(".//h1").text_content()

    @property
    def tiles(self):
        tiles = self.document.xpath("//ul[@class='tiles']//a")
        return {tile.find("span").text_content(): int(tile.findtext("b")) for tile in tiles}

    def link(self, text):
        return self.document.xpath("//main//a[starts-with(., $text)]/@href", text=text)[0]
