"""Plant a file, a folder or a link under each name that ICAT uses in a home, and run ICAT.

A tour of commands is first run undisturbed, and every name that reaches the operating system is
noted. Then each step is run again from the same start, once for each of its names and each plant.
It may fail, but only with an error of its own, and nothing outside the home may change.
"""

import contextlib
import io
import os
import random
import shutil
import sqlite3
import stat
import tempfile
import threading
from collections import Counter
from pathlib import Path
from unittest import mock

from kombu import Exchange
from kombu import Queue as BrokerQueue
from kombu.exceptions import KombuError

from bagit_hooks.operations.sync import SyncNotes, notes_folder, save_notes
from icat_admin.cli import main
from icat_admin.web.tokens import admin_token
from icat_plugin.base.errors import IcatError
from icat_plugin.jobs.kind import Queue
from icat_plugin.jobs.presence import shown_at_work
from icat_plugin.peers.protocol import client
from icat_plugin.recovery import restore
from tasks.broker import connection as broker
from tasks.engine.runner import Runner
from tests.icat_plugin.peers.acts import flip
from tests.support.bags import make_bag, payload, write_bag
from tests.support.network import Network
from tests.torture.processes import Visitor

_ROLES = {"peer": "preserver"}
_HOMES = ("origin", "peer", "fresh")
_OS_CALLS = ("stat", "lstat", "listdir", "mkdir", "rmdir", "unlink", "remove")
_SQLITE_SUFFIXES = ("", "-wal", "-shm", "-journal")


def long_form(options):
    with tempfile.TemporaryDirectory() as folder:
        tour, faults = Tour(Path(folder)), []
        for step in options.only or STEPS:
            trials = tour.trials(step)
            found = [fault for trial in trials if (fault := tour.attempt(*trial))]
            faults += found
            yield step, Counter(names=len(tour.names[step]), trials=len(trials), faults=len(found))
        yield "all steps", {"different names": len(set().union(*tour.names.values()))}
        assert not faults, "\n".join(faults)


class Tour:
    """The sites as they were before each step, and the names that the step then used."""

    def __init__(self, folder):
        self._folder, self._stage = folder.resolve(), folder.resolve() / "stage"
        self.names = {}
        Network(self._stage, _ROLES)
        for name in ("first", "second", "third"):
            write_bag(self._stage / "store", name, make_bag(payload(name)))
        for step, work in STEPS.items():
            if step == "plan-recovery":
                flip(self._stage / "origin" / "catalog" / "tree-0001")
            shutil.copytree(self._stage, self._folder / step)
            sites = Visitor(self._stage, _ROLES)
            with _watching() as used:
                assert not any(_run(work, sites)), f"The step {step} fails with nothing planted."
            inside = (p.relative_to(self._stage) for p in used if self._stage in p.parents)
            self.names[step] = sorted(p for p in inside if p.parts[0] in _HOMES and p.parts[1:])

    def trials(self, step):
        return [(step, name, plant) for name in self.names[step] for plant in PLANTS]

    def share(self, count, seed=0):
        trials = [trial for step in STEPS for trial in self.trials(step)]
        return random.Random(seed).sample(trials, count)

    def attempt(self, step, name, plant):
        """What went wrong, or None."""
        stage = self._stage
        shutil.rmtree(stage)
        shutil.copytree(self._folder / step, stage)
        sites, path, bait = Visitor(stage, _ROLES), stage / name, stage / "outside" / "bait"
        bait.parent.mkdir()
        for above in path.parents:
            if above.is_file():
                above.unlink()
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists():
            path.rename(bait.with_name("real"))
        PLANTS[plant](path, bait)
        before, harm = _outside(stage), []
        try:
            _run(STEPS[step], sites)
        except (IcatError, OSError, KombuError):
            pass
        except Exception as error:  # noqa: BLE001 - it is reported with its trial
            harm.append(f"crashed with {error!r}")
        after = _outside(stage)
        if changed := sorted(key for key in before | after if before.get(key) != after.get(key)):
            harm.append(f"changed {', '.join(changed[:3])}")
        return f"With {plant} at {name}, {step} {' and '.join(harm)}" if harm else None


def _run(work, sites):
    """The exit codes of a step's commands, once the threads that it started have ended."""
    running = set(threading.enumerate())
    try:
        return list(work(sites))
    finally:
        for thread in set(threading.enumerate()) - running:
            thread.join(5)


def _outside(stage):
    """All that lies in no home: the store, and whatever the plant leads to."""
    found = {}
    for folder, folders, files in os.walk(stage):
        if folder == str(stage):
            folders[:] = [name for name in folders if name not in _HOMES]
        for path in (Path(folder, name) for name in folders + files):
            status = path.lstat()
            content = path.read_bytes() if stat.S_ISREG(status.st_mode) else None
            found[str(path.relative_to(stage))] = (status.st_mode, status.st_mtime_ns, content)
    return found


@contextlib.contextmanager
def _watching():
    """Gives a set that fills with each path that any code hands to the operating system."""
    used, opened = set(), {}

    def note(path, folder=None):
        if isinstance(path, str | Path):
            path = opened.get(folder, Path.cwd()) / path
            used.add(path)
        return path

    def watched(call):
        def replacement(*arguments, **options):
            path = note(arguments[0], options.get("dir_fd")) if arguments else None
            result = call(*arguments, **options)
            if call is real_open:
                opened[result] = path
            return result

        return replacement

    def rename(source, target, **folders):
        note(source, folders.get("src_dir_fd"))
        note(target, folders.get("dst_dir_fd"))
        return real_rename(source, target, **folders)

    def connect(path, **options):
        for suffix in _SQLITE_SUFFIXES:
            note(f"{path}{suffix}")
        return real_connect(path, **options)

    real_open, real_rename, real_connect = os.open, os.replace, sqlite3.connect
    calls = {name: watched(getattr(os, name)) for name in ("open", *_OS_CALLS)}
    with (
        mock.patch.multiple(os, **calls, rename=rename, replace=rename),
        mock.patch("io.open", watched(io.open)),
        mock.patch("builtins.open", watched(open)),
        mock.patch("sqlite3.connect", connect),
    ):
        yield used


def _file(path, content=b"Not ICAT's to change.\n"):
    path.write_bytes(content)
    return path


def _folder(path):
    (path / "inner").mkdir(parents=True)
    _file(path / "inner" / "precious")
    _file(path / "head")
    return path


def _real_or(bait, make):
    """What stood at the name, which ICAT would take for its own. Else something new."""
    real = bait.with_name("real")
    return real if real.exists() else make(bait)


def _hard_link(path, bait):
    real = bait.with_name("real")
    path.hardlink_to(real if real.is_file() else _file(bait, b""))


def _folder_of_links(path, bait):
    path.mkdir()
    (path / "inner").symlink_to(_folder(bait))
    (path / "head").symlink_to(bait / "head")


PLANTS = {
    "a file": lambda path, bait: _file(path),
    "a folder of links": _folder_of_links,
    "a link to a folder": lambda path, bait: path.symlink_to(_folder(bait)),
    "a link to nothing": lambda path, bait: path.symlink_to(bait),
    "a link to the real thing or a file": lambda path, bait: path.symlink_to(_real_or(bait, _file)),
    "a hard link": _hard_link,
}


def _icat(sites, home, *arguments, typed=b""):
    """Run a command in this process, and give its exit code."""
    err, connect = io.StringIO(), client.connect

    def connect_here(home, _):
        return connect(home, sites.environment)

    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(err),
        mock.patch("sys.stdin", io.TextIOWrapper(io.BytesIO(typed))),
        mock.patch.object(client, "connect", connect_here),
        mock.patch.object(restore, "connect", connect_here),
    ):
        code = main(["--home", str(sites.folder / home), *map(str, arguments)])
    assert "Traceback" not in err.getvalue(), err.getvalue()
    return code


def _command(home, *arguments, **options):
    return lambda sites: [_icat(sites, home, *arguments, **options)]


def _register(name, *flags):
    return lambda sites: [_icat(sites, "origin", "register", sites.folder / "store" / name, *flags)]


def _preserve(sites):
    sites.work()
    return [_icat(sites, "peer", "peer", "scrub")]


def _work(sites):
    """What a worker and a web server do in a home."""
    home = sites.origin
    admin_token(home)
    home.files.ensure_folder(notes_folder(home))
    save_notes(home, SyncNotes())
    with shown_at_work(home), broker.connect(home, timeout=1) as connection:
        for queue in Queue:
            name = broker.celery_name(queue)
            waiting = BrokerQueue(name, Exchange(name), name)(connection.default_channel)
            waiting.declare()
            waiting.get(no_ack=True)
            Runner(home).drain(queue)
    return []


def _plan_recovery(sites):
    """Without --yes it stops at the plan, which counts as wrong usage."""
    return [_icat(sites, "origin", "recover") not in (0, 2)]


# Each step starts from what the one before it left.
STEPS = {
    "init": _command("fresh", "init", "--name", "fresh"),
    "new-key": _command("fresh", "peer", "new-key", "--yes"),
    "login": _command(
        "fresh", "login", "add", "ada", "--role", "read-only", typed=b"a long enough password\n"
    ),
    "register": _register("first"),
    "preserve": _preserve,
    "pending": _register("second", "--no-seal"),
    "queue": _register("third", "--queue"),
    "work": _work,
    "seal": _command("origin", "seal"),
    "preserve-more": _preserve,
    "audit": _command("origin", "audit", "--deep"),
    "status": _command("origin", "status"),
    "plan-recovery": _plan_recovery,
    "recover": _command("origin", "recover", "--yes"),
    "leave-fork": _command("peer", "peer", "leave-fork", "origin", "--yes"),
    "remove-peer": _command("origin", "peer", "remove", "peer"),
}
