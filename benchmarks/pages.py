"""Time the web pages of a large site: python -m benchmarks.pages

One small bag is recorded under many ids, in a real catalog and ledger. The ledger is given a
result for each, made up and spread over a month. Each page is then asked for in this process, so
the times leave out the network and the browser.
"""

import argparse
import asyncio
import statistics
import tempfile
import time
import uuid
from pathlib import Path

import httpx

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.results import Check
from bagit_hooks.operations.session import open_session
from bagit_hooks.packages import records
from bagit_hooks.packages.records import Event
from bagit_hooks.packages.verdict import Verdict
from bagit_hooks.stores.reading import ReadOrder, read_place
from icat_admin.web.app import create_app
from icat_admin.web.tokens import admin_token
from icat_plugin.base.home import Home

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


async def measure(home: Home, packages: int) -> None:
    pages = {
        "Packages, first page": "/packages",
        "Packages, last page": f"/packages?page={-(-packages // 50)}",
        "Search": f"/packages?search={package_id(0)[:8]}",
        "Filter by store": "/packages?store=/srv/store-1",
        "Filter: overdue": "/packages?result=overdue",
        "One package": f"/package?id={package_id(0)}",
        "Overview": "/",
    }
    async with httpx.AsyncClient(
        transport=httpx.ASGITransport(create_app(home)),
        base_url="http://localhost",
        headers={"Authorization": f"Bearer {admin_token(home)}"},
    ) as client:
        for title, path in pages.items():
            clock, processor = [], []
            for _ in range(ROUNDS):
                started, used = time.perf_counter(), time.process_time()
                (await client.get(path)).raise_for_status()
                clock.append(time.perf_counter() - started)
                processor.append(time.process_time() - used)
            clock_ms, processor_ms = (1000 * statistics.median(one) for one in (clock, processor))
            print(f"{title:<22}{clock_ms:>7.0f} ms{processor_ms:>7.0f} ms of CPU", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--packages", type=int, default=100_000)
    parser.add_argument("--home", type=Path, help="keep the site here, and fill it only once")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        home = Home.find(options.home or scratch)
        if not home.catalog.exists():
            fill(home, options.packages)
            add_results(home, options.packages)
        asyncio.run(measure(home, options.packages))


if __name__ == "__main__":
    main()
