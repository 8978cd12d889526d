"""A forgery that BagIt cannot see, caught and undone. Every claim is checked as it is made."""

import shutil
from collections.abc import Callable
from pathlib import Path

import bagit

from icat_admin.demo.stage import ARCHIVE, PEERS, archive_with_peers, run_icat, wait_for
from icat_plugin.base.errors import EXIT_DAMAGE, EXIT_OK, InconclusiveError
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.site import set_up_site

_BAGS = {
    "council-minutes": {
        "1974-03.txt": "The harbour was leased, by nine votes to four.\n",
        "1974-04.txt": "The library is to open on Sundays.\n",
    },
    "harbour-maps": {"survey.txt": "Soundings, in fathoms: 3, 5, 8, 13.\n"},
    "oral-histories": {"ferry.txt": "The last ferry left at ten.\n"},
}
_FORGED_BAG, _FORGED_FILE = "council-minutes", "data/1974-03.txt"
_FORGED_TEXT = "The harbour was sold, by thirteen votes to none.\n"


class Story:
    """The steps of the demo. `say` is given each line, and whether it is a heading."""

    def __init__(self, folder: Path, say: Callable[[str, bool], None]) -> None:
        self._folder, self._say = folder, say
        self._store = folder / "store"

    def play(self) -> dict[str, str]:
        """Run the demo's steps in order, telling each."""
        self._say(f"1. An archive enrols four peers: {', '.join(PEERS)}.", True)
        with archive_with_peers(self._folder) as archive:
            self._say("2. It registers its bags, and the peers witness the catalog.", True)
            token = self._register(archive)
            self._say("3. An intruder rewrites a file, its manifests and the catalog.", True)
            self._forge(archive)
            self._say("4. The peers remember otherwise.", True)
            self._show(archive, "verify", expect=EXIT_DAMAGE)
            self._say("5. The archive gets its catalog back from them.", True)
            self._show(archive, "recover", "--yes", expect=EXIT_OK, saying=token)
            self._say("6. The true catalog names the forged file.", True)
            self._show(archive, "audit", expect=EXIT_DAMAGE, saying=_FORGED_FILE)
        return {"token": token, "package": _FORGED_BAG, "changed": _FORGED_FILE}

    def _register(self, archive: Home) -> str:
        for name, files in _BAGS.items():
            (self._store / name).mkdir(parents=True)
            for path, text in files.items():
                (self._store / name / path).write_text(text)
            bagit.make_bag(str(self._store / name), checksums=["sha256"])
        self._show(archive, "register", self._store.name, expect=EXIT_OK)
        with Origin.open(archive) as origin:
            wait_for("the preservers", lambda: origin.verify().preserved == origin.token.number)
            return str(origin.token)

    def _forge(self, archive: Home) -> None:
        folder = self._store / _FORGED_BAG
        self._tell(f"{_FORGED_FILE} said:  {(folder / _FORGED_FILE).read_text().strip()}")
        (folder / _FORGED_FILE).write_text(_FORGED_TEXT)
        self._tell(f"{_FORGED_FILE} says:  {_FORGED_TEXT.strip()}")
        bagit.Bag(str(folder)).save(manifests=True)
        workshop = Home(self._folder / "intruder")
        set_up_site(workshop, ARCHIVE)
        _check(run_icat(workshop, "register", self._store.name).returncode == EXIT_OK, "forgery")
        shutil.rmtree(archive.catalog)
        shutil.copytree(workshop.catalog, archive.catalog)
        _check(bagit.Bag(str(folder)).is_valid(), "bagit's validation")
        self._tell(f"bagit says that {_FORGED_BAG} is valid.")

    def _show(self, home: Home, *arguments: str, expect: int, saying: str = "") -> None:
        command = " ".join(["icat", *arguments])
        self._tell(f"$ {command}")
        done = run_icat(home, *arguments)
        output = done.stdout if done.returncode == expect else done.stdout + done.stderr
        for line in output.replace(f"{self._folder}/", "").splitlines():
            self._tell(line)
        self._tell(f"(exit code {done.returncode})")
        _check(done.returncode == expect and saying in done.stdout, f"`{command}`")

    def _tell(self, line: str) -> None:
        self._say(f"   {line}", False)


def _check(is_as_told: bool, what: str) -> None:
    if not is_as_told:
        raise InconclusiveError(f"The demo stopped: {what} did not go as it should.")
