"""Time `status` and the overview, and weigh an idle `serve`: python -m benchmarks.standing

One small bag is registered under many ids. Each has a made-up result, and the catalog has the
digest of that audit. Each place is a link to the bag, so the scheduled audit that `serve` then runs
is a real one. The memory is read from /proc, once that audit has ended and the site is idle again.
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
from icat_plugin.jobs.table import Jobs
from icat_plugin.origin import Origin

SAMPLE = Path(__file__).parents[1] / "fixtures" / "allotment-society"
BATCH = 1000
ROUNDS = 5
MONTH = 30 * 86400


def package_id(number: int) -> str:
    return str(uuid.uuid5(uuid.NAMESPACE_OID, str(number)))


def fill(home: Home, packages: int, stores: Path = Path("/srv")) -> None:
    with (
        open_session(home, "benchmark", may_create=True) as session,
        read_place(home, ReadOrder(str(SAMPLE), ("sha256",)), lambda _: None) as reading,
    ):
        for first in range(0, packages, BATCH):
            with session.writing():
                for number in range(first, min(first + BATCH, packages)):
                    root, name = f"{stores}/store-{number % 4}", package_id(number)
                    event = Event("registered", place=f"{root}/{name}", root=root)
                    session.record_version(session.holdings.load(name), event, reading)
        session.finish()


def add_results(home: Home, packages: int, stores: Path = Path("/srv")) -> None:
    now = time.time()
    with AuditLog(home) as audit_log:
        for number in range(packages):
            root, name = f"{stores}/store-{number % 4}", package_id(number)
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


def link_the_packages(stores: Path, packages: int) -> None:
    for number in range(packages):
        root = stores / f"store-{number % 4}"
        root.mkdir(parents=True, exist_ok=True)
        (root / package_id(number)).symlink_to(SAMPLE)


def family_of(pid: int) -> list[int]:
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for file in lists for child in file.read_text().split()]
    return [pid, *(one for child in children for one in family_of(child))]


def weigh(pid: int) -> tuple[int, int]:
    """The resident bytes of a process and all that it has started, and how many they are."""
    while True:
        # A reader may end while it is being weighed.
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            texts = [Path(f"/proc/{one}/smaps_rollup").read_text() for one in family_of(pid)]
            sizes = re.findall(r"^Rss: +(\d+)", "".join(texts), re.M)
            return 1024 * sum(map(int, sizes)), len(sizes)


def weigh_serve(home: Home, seconds: float) -> None:
    """Let the schedule audit all that was not checked in the last hour, and then leave it idle."""
    command = [sys.executable, "-m", "icat_admin", "serve", "--home", str(home.path), "--port", "0"]
    env = os.environ | {"ICAT_AUDIT_INTERVAL": "1h", "ICAT_SCHEDULE_WATCH": "20s"}
    jobs, started, peak = Jobs(home), time.time(), 0
    with subprocess.Popen(command, env=env, stderr=subprocess.DEVNULL) as serve:
        try:
            while jobs.last_successes().get("audit", 0) < started:
                assert serve.poll() is None
                assert not jobs.counts()["failed"], jobs.recent(["failed"])
                peak = max(peak, weigh(serve.pid)[0])
                time.sleep(1)
            took = time.time() - started
            audits = [job for job in jobs.recent(["done"], "audit") if job.created > started]
            if not audits:
                raise SystemExit("Nothing was due. Give a new home, or try again in an hour.")
            result = audits[-1].result or {}
            assert result["totals"].keys() == {"ok"}, result
            print(f"{'Scheduled audit':<22}{result['totals']['ok']:>7,} copies in {took:.0f} s")
            print(f"{'Serve, at its peak':<22}{peak / 1e6:>7.0f} MB resident", flush=True)
            time.sleep(seconds)
            assert serve.poll() is None
            resident, processes = weigh(serve.pid)
        finally:
            serve.terminate()
    print(f"{'Idle serve':<22}{resident / 1e6:>7.0f} MB resident, in {processes} processes")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--packages", type=int, default=100_000)
    parser.add_argument("--home", type=Path, help="keep the site here, and fill it only once")
    parser.add_argument("--idle", type=float, default=90, help="seconds to wait after the audit")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        home = Home.find(options.home or scratch)
        stores = home.path.resolve() / "stores"
        if not home.catalog.exists():
            link_the_packages(stores, options.packages)
            fill(home, options.packages, stores)
            add_results(home, options.packages, stores)
        seal_the_audit(home)
        timed("The very first look", lambda: status(home), 1)
        timed("status", lambda: status(home))
        client = httpx.AsyncClient(
            transport=httpx.ASGITransport(create_app(home)),
            base_url="http://localhost",
            headers={"Authorization": f"Bearer {admin_token(home)}"},
        )
        timed("Overview", lambda: asyncio.run(client.get("/")).raise_for_status())
        if stores.exists():
            weigh_serve(home, options.idle)
        else:
            print("Serve is not weighed, since this home has no packages to audit.")


if __name__ == "__main__":
    main()
