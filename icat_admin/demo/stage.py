"""An archive and four peers on loopback, each with a home and a process of its own."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeVar

from icat_plugin.base.errors import InconclusiveError
from icat_plugin.base.home import Home
from icat_plugin.enrolment import accept_origin, add_peer
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.roster import Role
from icat_plugin.peers.identity.site import set_up_site

ARCHIVE = "city-archive"
PEERS: dict[str, Role] = {
    "national-library": "preserver",
    "university": "preserver",
    "museum": "verifier",
    "film-institute": "verifier",
}
_ICAT = [sys.executable, "-P", "-m", "icat_admin"]
_PATIENCE_SECONDS = 120

_FoundT = TypeVar("_FoundT")


def run_icat(
    home: Home, *arguments: str, settings: Path | None = None
) -> subprocess.CompletedProcess[str]:
    """Run a command as the archive's administrator would, from the folder that holds the home."""
    return subprocess.run(
        [*_ICAT, "--home", str(home.path), *arguments],
        cwd=home.path.parent,
        env=os.environ | ({"ICAT_CONFIG": str(settings)} if settings else {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )


def wait_for(what: str, look: Callable[[], _FoundT | None]) -> _FoundT:
    """Call `look` until it finds something, or give up after a while."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not (found := look()):
        if time.monotonic() > deadline:
            raise InconclusiveError(f"The demo gave up waiting for {what}.", "Run `icat doctor`.")
        time.sleep(0.1)
    return found


@contextmanager
def archive_with_peers(folder: Path) -> Iterator[Home]:
    """Set up an archive whose peers serve on this machine for the length of the block."""
    archive = Home(folder / ARCHIVE)
    set_up_site(archive, ARCHIVE)
    with ExitStack() as running:
        servers = {name: _serve(Home(folder / name), running) for name in PEERS}
        for server in servers.values():
            running.callback(server.terminate)  # Again, so that all are told before any is awaited.
        for name, role in PEERS.items():
            peer = Home(folder / name)
            set_up_site(peer, url=_url_of(peer, servers[name]))
            accept_origin(peer, Signer.load(archive).card, role)
            add_peer(archive, Signer.load(peer).card, role)
        yield archive


def _serve(home: Home, running: ExitStack) -> subprocess.Popen[bytes]:
    set_up_site(home, home.path.name)
    # A verifier stores tokens as they come, and so needs no worker.
    worker = [] if PEERS[home.path.name] == "preserver" else ["--no-worker"]
    command = [*_ICAT, "serve", "--home", str(home.path), "--port", "0", *worker]
    with _log_of(home).open("wb") as log:
        server = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    running.enter_context(server)
    running.callback(server.terminate)
    return server


def _url_of(home: Home, server: subprocess.Popen[bytes]) -> str:
    def announced() -> re.Match[str] | None:
        log = _log_of(home).read_text()
        if server.poll() is not None:
            raise InconclusiveError(f"The peer {home.path.name} did not start: {log.strip()}")
        return re.search(r"Serving at (\S+)\n", log)

    return wait_for(f"{home.path.name} to start", announced)[1]


def _log_of(home: Home) -> Path:
    return home.path / "serve.log"
