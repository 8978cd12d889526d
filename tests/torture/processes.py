"""Real commands on the real disk, in processes of their own."""

import contextlib
import io
import multiprocessing
import os
import traceback
from unittest import mock

from icat_admin.cli import main
from icat_plugin.base.files import DISK
from icat_plugin.base.home import Home
from icat_plugin.peers.protocol import client
from icat_plugin.peers.protocol.messages import Witness, decode_body
from icat_plugin.recovery import restore
from tests.support.command import Run
from tests.support.network import Network

_PATIENCE_SECONDS = 240
# Children are forked with these loaded, so that their time goes on work and not on imports.
_PRELOADED = [
    __name__,
    *(f"icat_admin.commands.{name}" for name in ("audit", "recover", "register", "seal", "verify")),
    *("icat_admin.progress", "icat_admin.summaries", "icat_plugin.peers.witnessing.sealing"),
    *("bagit_hooks.operations.audit", "bagit_hooks.operations.register"),
    "bagit_hooks.reading.bagit.validation",
]


class Visitor(Network):
    """The sites that a `Network` has set up in a folder. Their peers run in this process too."""

    def __init__(self, folder, roles, on_signed=lambda token: None):
        self._on_signed = on_signed
        super().__init__(folder, roles, DISK, seed=os.urandom(8))

    def new_home(self, folder, name=None):
        return Home(self.folder / folder)

    def add(self, name, role):
        self.peers[name] = self.new_home(name)
        self.restart(name)

    def exchange(self, calls, timeout):
        for body in {call.message.body for call in calls if call.action == "witness"}:
            self._on_signed(decode_body(body, Witness).token.token)
        return super().exchange(calls, timeout)

    def icat(self, *arguments):
        """Run a command at the origin, which must pass. Gives its JSON."""
        out, err, connect = io.StringIO(), io.StringIO(), client.connect

        def connect_here(home, _):
            return connect(home, self.environment)

        with (
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            mock.patch.object(client, "connect", connect_here),
            mock.patch.object(restore, "connect", connect_here),
        ):
            code = main(["--home", str(self.origin.path), *map(str, arguments), "--json"])
        done = Run(code, out.getvalue(), err.getvalue())
        assert code == 0, (arguments, done)
        return done.json


class Child:
    """Runs `work(pipe, *arguments)`, which sends its news as (kind, value)."""

    def __init__(self, work, *arguments):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_PRELOADED)
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_guarded, args=(work, theirs, arguments))
        self.process.start()
        theirs.close()

    def hear(self):
        """The next news, or None once the process has ended."""
        assert self.pipe.poll(_PATIENCE_SECONDS), "A process hangs."
        try:
            kind, value = self.pipe.recv()
        except EOFError:
            self.process.join()
            return None
        assert kind != "failed", value
        return kind, value

    def close(self):
        self.process.kill()
        self.process.join()
        self.pipe.close()


def _guarded(work, pipe, arguments):
    try:
        work(pipe, *arguments)
    except Exception:  # noqa: BLE001 - the parent raises it
        pipe.send(("failed", traceback.format_exc()))
