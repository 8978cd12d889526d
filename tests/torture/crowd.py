"""Eight processes register, seal, audit and verify in one home, from before it has a catalog."""

import random
import tempfile
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.runs import check_log
from bagit_hooks.packages.holdings import Holdings
from icat_plugin.treappad import Token
from tests.support.bags import make_bag, payload, write_bag
from tests.support.network import Network
from tests.support.sites import ROLES
from tests.torture.processes import Child, Visitor

PROCESSES = 8
CROWDS = {"alone": {}, "with-peers": ROLES}


def long_form(options):
    for name in options.only or CROWDS:
        with tempfile.TemporaryDirectory() as folder:
            yield name, run_crowd(Path(folder), CROWDS[name], options.rounds)


def run_crowd(folder, roles, rounds):
    if roles:
        Network(folder, roles)
    owners = [*range(PROCESSES), "everyone"]
    names = [f"{owner}-{turn}" for owner in owners for turn in range(rounds)]
    for name in names:
        write_bag(folder / "store", name, make_bag(payload(name)))
    with ExitStack() as stack:
        children = [
            stack.enter_context(closing(Child(_work, folder, roles, number, rounds)))
            for number in range(PROCESSES)
        ]
        for child in children:
            child.hear()
        for child in children:
            child.pipe.send("go")
        news = [heard for child in children for heard in child.hear()[1]]
    commands = Counter(kind for kind, _ in news if kind != "signed")
    sites = Visitor(folder, roles)
    sites.icat("seal")
    sites.work()
    verified = sites.icat("verify", "--deep")
    assert not roles or verified["preserved"] == verified["witnessed"] == verified["snapshot"]
    with sites.open() as origin, AuditLog(sites.origin) as ledger:
        assert all(origin.pad.history.extends(token) for _, token in news)
        events = {package.id: len(package.events) for package in Holdings(origin)}
        assert events == dict.fromkeys(names, 1)
        log = check_log(origin, ledger)
        assert (log.agrees, log.agreeing, log.uncovered) == (True, commands["audit"], 0)
    return {"processes": PROCESSES, "commands": commands.total(), "snapshots": verified["snapshot"]}


def _work(pipe, folder, roles, number, rounds):
    news, chance = [], random.Random(number)
    sites = Visitor(folder, roles, lambda token: news.append(("signed", token)))

    def icat(*arguments):
        found = sites.icat(*arguments)
        news.append((arguments[0], Token.parse(found["token"])))
        # The audit log, for one, goes on with only a warning when it is locked for too long.
        assert not [text for text in found["warnings"] if "audit log" in text], found

    pipe.send(("ready", None))
    pipe.recv()
    for turn in range(rounds):
        own, shared = f"{number}-{turn}", f"everyone-{turn}"
        unsealed = ["--no-seal"] * chance.randrange(2)
        icat("register", folder / "store" / own, folder / "store" / shared, *unsealed)
        audit = ["audit"] if chance.random() < 0.2 else ["audit", own, shared]
        for command in chance.sample([["seal"], audit, ["verify"]], 3):
            icat(*command)
        sites.work()
    pipe.send(("done", news))
