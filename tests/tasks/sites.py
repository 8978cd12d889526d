"""A home with one store, and the questions that these tests ask of it."""

import json
import os
from pathlib import Path

from bagit_hooks.operations.register import find_candidates, register
from bagit_hooks.packages.holdings import Holdings
from icat_plugin.base.errors import NotFoundError
from icat_plugin.base.home import Home
from icat_plugin.jobs.table import Jobs
from icat_plugin.origin import Origin
from tasks.alerts.announce import DELIVERY
from tests.support.bags import make_bag, payload, random_bytes, write_bag


class Site:
    def __init__(self, folder):
        self.home = Home(folder / "home")
        self.store = folder / "store"
        self.inbox = folder / "inbox"
        self.jobs = Jobs(self.home)
        self.home.path.mkdir()
        self.store.mkdir()

    def configure(self, **store):
        fields = {"name": "vault", "path": str(self.store), **store}
        lines = [f"{name} = {json.dumps(value)}" for name, value in fields.items()]
        self.home.settings_file.write_text("\n".join(["[[stores]]", *lines, ""]))

    def add_bag(self, name, size=0, folder=None):
        files = payload(f"{name}.txt") | {"data/scan.bin": random_bytes(size, name.encode())}
        return write_bag(folder or self.store, name, make_bag(files))

    def register_store(self):
        register(self.home, find_candidates(self.home, [self.store]), who="test")

    def packages(self):
        try:
            with Origin.open(self.home) as origin:
                return {package.id: package for package in Holdings(origin)}
        except NotFoundError:
            return {}

    def sealed(self):
        return {name for name, package in self.packages().items() if not package.is_pending}

    def events(self):
        return {name: [e.kind for e in one.events] for name, one in self.packages().items()}

    def messages(self):
        """Those queued for delivery, oldest first, whether or not they have gone."""
        return [job.arguments["message"] for job in self.jobs.recent(kind=DELIVERY)][::-1]

    def is_under_way(self, job_id):
        job = self.jobs.get(job_id)
        return job.state == "running" and bool(job.share)


def children_of(pid):
    """The command line of each child process, by its id."""
    ids = [
        int(child)
        for thread in Path(f"/proc/{pid}/task").iterdir()
        for child in _read(thread / "children").split()
    ]
    return {child: _read(Path(f"/proc/{child}/cmdline")) for child in ids}


def workers_of(server, queue=""):
    """The ids of a server's workers, without the readers that it starts to look at stores."""
    return [pid for pid, line in children_of(server.pid).items() if f"--queue={queue}" in line]


def is_alive(pid):
    return bool(_read(Path(f"/proc/{pid}/cmdline")))


def _read(file):
    try:
        return os.fsdecode(file.read_bytes())
    except (FileNotFoundError, ProcessLookupError):
        return ""
