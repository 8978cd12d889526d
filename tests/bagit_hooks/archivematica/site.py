"""Drive `icat` against the stand-in Storage Service."""

import shutil

from icat_admin.cli import main
from icat_plugin.base.home import Home
from tests.support.command import Run
from tests.support.storage_service import LOCATION, quads


class Site:
    """A home that is connected to the stand-in, with `icat` run in this process."""

    def __init__(self, folder, service, capsys):
        self.home = Home(folder / "home")
        self.home.path.mkdir()
        self.mount = folder / "mount"
        self.spool = folder / "spool"
        self._service = service
        self._capsys = capsys

    def run(self, *arguments):
        self._capsys.readouterr()
        code = main(["--home", str(self.home.path), *map(str, arguments)])
        return Run(code, *self._capsys.readouterr())

    def configure(self, text):
        self.home.settings_file.write_text(text)

    def use_mount(self, more=""):
        self.configure(f'[archivematica]\nmounts = ["{LOCATION} = {self.mount}"]\n{more}')

    def put_in_mount(self, content, uuid):
        path = self.mount / quads(uuid) / content.name
        shutil.rmtree(path.parent, ignore_errors=True)
        path.parent.mkdir(parents=True)
        (shutil.copytree if content.is_dir() else shutil.copyfile)(content, path)
        return path

    def store(self, *samples, **fields):
        return [self._service.store(one.content, one.pointer, **fields) for one in samples]

    def enrol(self, *samples, **fields):
        uuids = self.store(*samples, **fields)
        self.sync()
        return uuids

    def sync(self, code=0):
        return self._report(code, "archivematica", "sync")

    def audit(self, code=0):
        """Each copy's result, by its UUID."""
        return by_uuid(self._report(code, "audit")["packages"])

    def accept(self, *ids):
        return self._report(0, "accept", *ids, "--reason", "As agreed.")

    def _report(self, code, *arguments):
        done = self.run(*arguments, "--json")
        assert done.code == code, done.out + done.err
        return done.json


def by_uuid(packages):
    return {package["place"].removeprefix("archivematica:"): package for package in packages}


def results(packages):
    found = packages if isinstance(packages, dict) else by_uuid(packages)
    return {uuid: package["result"] for uuid, package in found.items()}
