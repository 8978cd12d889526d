"""Time `status` and the overview, and weigh an idle `serve`: python -m benchmarks.standing

One small bag is registered under many ids. Each has a made-up result, and the catalog has the
digest of that audit. The stores do not exist, so scheduled audits are switched off while `serve`
runs. The memory is read from /proc.
"""

import argparse
import asyncio
import contextlib
import io
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Callable
from pathlib import Path

import httpx

from bagit_hooks.audit_log import runs
from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.results import Check, RunDigest
from bagit_hooks.operations.session import open_session
from bagit_hooks.packages import records
from bagit_hooks.packages.records import Event
from bagit_hooks.packages.verdict import Verdict
from bagit_hooks.stores.reading import ReadOrder, read_place
from icat_admin.cli import main as icat
from icat_admin.web.app import create_app
from icat_admin.web.tokens import admin_token
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin

SAMPLE = Path(__file__).parents[1] / "fixtures" / "allotment-society"
BATCH = 1000
ROUNDS = 5
MONTH = 30 * 86400


def package_id(number: int) -> str:
    return str(uuid.uuid5(uuid.NAMESPACE_OID, str(number)))


def fill(home: Home, packages: int) -> None:
    with (
        open_session(home, "benchmark", may_create=True) as session,
        read_place(home, ReadOrder(str(SAMPLE), ("sha256",)), lambda _: None) as reading,
    ):
        for first in range(0, packages, BATCH):
            with session.writing():
                for number in range(first, min(first + BATCH, packages)):
                    root, name = f"/srv/store-{number % 4}", package_id(number)
                    event = Event("registered", place=f"{root}/{name}", root=root)
                    session.record_version(session.holdings.load(name), event, reading)
        session.finish()


def add_results(home: Home, packages: int) -> None:
    now = time.time()
    with AuditLog(home) as audit_log:
        for number in range(packages):
            root, name = f"/srv/store-{number % 4}", package_id(number)
            verdict = Verdict("ok" if number % 1000 else "missing")
            moment = now - MONTH * (1 - number / packages)
            check = Check(name, f"{root}/{name}", root, moment, 1, verdict)
            audit_log.save("benchmark", check, records.encode(check))


def seal_the_audit(home: Home) -> None:
    with Origin.open(home) as origin, AuditLog(home) as audit_log:
        if not runs.find_run(origin, "benchmark"):
            digest, now = RunDigest(), time.time()
            for line, *_ in audit_log.rows_of("benchmark"):
                digest.add_line(line)
            totals = {"ok": audit_log.size_of_run("benchmark")}
            run = runs.AuditRun("benchmark", now - MONTH, now, totals, digest.digest)
            runs.add_run(origin, "benchmark", run)
            origin.seal()


def status(home: Home) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        assert icat(["--home", str(home.path), "status"]) == 0


def timed(title: str, work: Callable[[], object], rounds: int = ROUNDS) -> None:
    clock, processor = [], []
    for _ in range(rounds):
        started, used = time.perf_counter(), time.process_time()
        work()
        clock.append(time.perf_counter() - started)
        processor.append(time.process_time() - used)
    clock_ms, processor_ms = (1000 * statistics.median(one) for one in (clock, processor))
    print(f"{title:<22}{clock_ms:>7.0f} ms{processor_ms:>7.0f} ms of CPU", flush=True)


def family_of(pid: int) -> list[int]:
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for file in lists for child in file.read_text().split()]
    return [pid, *(one for child in children for one in family_of(child))]


def weigh_serve(home: Home, seconds: float) -> None:
    command = [sys.executable, "-m", "icat_admin", "serve", "--home", str(home.path), "--port", "0"]
    env = os.environ | {"ICAT_SCHEDULE_AUDIT": "0", "ICAT_SCHEDULE_WATCH": "20s"}
    with subprocess.Popen(command, env=env, stderr=subprocess.DEVNULL) as serve:
        try:
            time.sleep(seconds)
            assert serve.poll() is None
            sizes = [Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in family_of(serve.pid)]
        finally:
            serve.terminate()
    resident = sum(int(re.findall(r"^Rss: +(\d+)", text, re.M)[0]) for text in sizes) * 1024
    print(f"{'Idle serve':<22}{resident / 1e6:>7.0f} MB resident, in {len(sizes)} processes")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--packages", type=int, default=100_000)
    parser.add_argument("--home", type=Path, help="keep the site here, and fill it only once")
    parser.add_argument("--idle", type=float, default=60, help="the seconds that serve runs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        home = Home.find(options.home or scratch)
        if not home.catalog.exists():
            fill(home, options.packages)
            add_results(home, options.packages)
        seal_the_audit(home)
        timed("The very first look", lambda: status(home), 1)
        timed("status", lambda: status(home))
        client = httpx.AsyncClient(
            transport=httpx.ASGITransport(create_app(home)),
            base_url="http://localhost",
            headers={"Authorization": f"Bearer {admin_token(home)}"},
        )
        timed("Overview", lambda: asyncio.run(client.get("/")).raise_for_status())
        weigh_serve(home, options.idle)


if __name__ == "__main__":
    main()
