"""A forgery that BagIt cannot see, caught by peers or a pin. Each claim is checked in turn."""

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
        self._settings: Path | None = None

    def play(self) -> dict[str, str]:
        """Play a forgery against four peers, telling each step."""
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

    def play_alone(self) -> dict[str, str]:
        """Play a forgery and a rollback against a pin, with no peer and no server."""
        archive, (*earlier, newest) = Home(self._folder / ARCHIVE), _BAGS
        last_month, last_night = self._folder / "last-month", self._folder / "last-night"
        self._say("1. An archive with no partners keeps its configuration outside its home.", True)
        self._settings = self._folder / "etc" / "icat.toml"
        self._settings.parent.mkdir()
        self._settings.touch()
        set_up_site(archive, ARCHIVE)
        self._tell("$ export ICAT_CONFIG=etc/icat.toml")
        self._say("2. It registers its bags, pins the catalog and makes backups.", True)
        self._add_bags(archive, *earlier)
        shutil.copytree(archive.path, last_month)
        self._add_bags(archive, newest)
        with Origin.open(archive) as origin:
            token = str(origin.token)
        self._show(archive, "pin", expect=EXIT_OK, saying=token)
        shutil.copytree(archive.path, last_night)
        self._say("3. An intruder rewrites a file, its manifests and the catalog.", True)
        self._forge(archive)
        self._say("4. The pin remembers otherwise.", True)
        self._show(archive, "verify", expect=EXIT_DAMAGE, saying=token)
        self._say("5. Last night's backup extends the pin, and names the forged file.", True)
        _put_back(last_night, archive.path)
        self._show(archive, "audit", expect=EXIT_DAMAGE, saying=_FORGED_FILE)
        self._say(f"6. The intruder deletes {newest}, and puts back an older home.", True)
        shutil.rmtree(self._store / newest)
        _put_back(last_month, archive.path)
        self._show(archive, "verify", expect=EXIT_DAMAGE, saying=token)
        return {"token": token, "package": _FORGED_BAG, "changed": _FORGED_FILE, "dropped": newest}

    def _add_bags(self, archive: Home, *names: str) -> None:
        for name in names:
            (self._store / name).mkdir(parents=True)
            for path, text in _BAGS[name].items():
                (self._store / name / path).write_text(text)
            bagit.make_bag(str(self._store / name), checksums=["sha256"])
        self._show(archive, "register", self._store.name, expect=EXIT_OK)

    def _register(self, archive: Home) -> str:
        self._add_bags(archive, *_BAGS)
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
        _put_back(workshop.catalog, archive.catalog)
        _check(bagit.Bag(str(folder)).is_valid(), "bagit's validation")
        self._tell(f"bagit says that {_FORGED_BAG} is valid.")

    def _show(self, home: Home, *arguments: str, expect: int, saying: str = "") -> None:
        command = " ".join(["icat", *arguments])
        self._tell(f"$ {command}")
        done = run_icat(home, *arguments, settings=self._settings)
        output = done.stdout if done.returncode == expect else done.stdout + done.stderr
        for line in output.replace(f"{self._folder}/", "").splitlines():
            self._tell(line)
        self._tell(f"(exit code {done.returncode})")
        _check(done.returncode == expect and saying in done.stdout, f"`{command}`")

    def _tell(self, line: str) -> None:
        self._say(f"   {line}", False)


def _put_back(copy: Path, folder: Path) -> None:
    shutil.rmtree(folder)
    shutil.copytree(copy, folder)


def _check(is_as_told: bool, what: str) -> None:
    if not is_as_told:
        raise InconclusiveError(f"The demo stopped: {what} did not go as it should.")
