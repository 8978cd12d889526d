"""Time the web pages and the searches of a large site: python -m benchmarks.pages

The site is that of `benchmarks.copies`: packages of 20 different files, nearly all in two copies.
Each copy has a made-up result, spread over a month. Each page is asked for in this process, so the
times leave out the network and the browser. One that misses its aim is marked.
"""

import argparse
import asyncio
import statistics
import tempfile
import time
from itertools import islice
from pathlib import Path

import httpx

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.audit_log.results import Check
from bagit_hooks.packages import records
from bagit_hooks.packages.verdict import Verdict
from benchmarks.copies import digest, fill
from benchmarks.standing import MONTH, ROUNDS, seal_the_audit
from icat_admin.web.app import create_app
from icat_admin.web.pages.packages import PAGE_SIZE
from icat_admin.web.tokens import admin_token
from icat_plugin.base.home import Home

PAGE_SECONDS, SEARCH_SECONDS = 0.5, 2
BATCH = 1000


def add_results(home: Home, packages: int) -> None:
    now = time.time()

    def check(number: int, root: str) -> Check:
        name, moment = f"box-{number:06}", now - MONTH * (1 - number / packages)
        verdict = Verdict("missing" if (number % 1000, root) == (1, "/srv/a") else "ok")
        return Check(name, f"{root}/{name}", root, moment, 1, verdict)

    roots = ("/srv/a", "/srv/b")
    checks = (check(n, root) for n in range(packages) for root in roots[: 2 if n % 100 else 1])
    with AuditLog(home) as audit_log:
        while some := list(islice(checks, BATCH)):
            audit_log.save_all("benchmark", [(one, records.encode(one)) for one in some])


def pages_of(packages: int) -> dict[str, str]:
    """Each address, with some text that its page must have."""
    last, far = f"box-{packages - 1:06}", 2 * packages // PAGE_SIZE
    return {
        "/": "Audit coverage",
        "/packages": "box-000001",
        f"/packages?page={far // 2}": "box-",
        f"/packages?page={far}": last,
        "/packages?store=/srv/b": "box-000002",
        f"/packages?result=intact&page={far}": last,
        "/packages?result=faulty": "box-000001",
        "/packages?result=late": "Nothing matches",
        "/packages?result=short": "box-000000",
        "/packages?result=short&store=/srv/a": "box-000000",
        f"/package?id={last}": last,
        f"/package/files?id={last}": "scan-",
        "/package/withdraw?id=box-000001": "box-000001",
        **dict.fromkeys(("/volumes", "/unregistered", "/peers", "/jobs", "/reports"), "<h1>"),
        **dict.fromkeys(("/recovery", "/actions", "/logins", "/setup", "/setup/pin"), "<h1>"),
    }


def searches_of(packages: int) -> dict[str, str]:
    last = packages - 1
    return {
        f"box-{last:06}": "Name or identifier",
        "box": "Name or identifier",
        "box&result=intact": "Name or identifier",
        f"scan-{last:06}-07": "File name",
        "tif": "File name",
        "objects": "Folder name",
        "srv/b": "Place",
        digest(last, 7).hex(): "<small>Digest",
        "nowhere": "Nothing matches",
    }


async def measure(home: Home, packages: int) -> None:
    searches = {f"/packages?search={one}": text for one, text in searches_of(packages).items()}
    async with httpx.AsyncClient(
        transport=httpx.ASGITransport(create_app(home)),
        base_url="http://localhost",
        headers={"Authorization": f"Bearer {admin_token(home)}"},
    ) as client:
        for path, text in (pages_of(packages) | searches).items():
            clock, processor = [], []
            for _ in range(ROUNDS):
                started, used = time.perf_counter(), time.process_time()
                if text not in (await client.get(path)).raise_for_status().text:
                    raise SystemExit(f"{path} gave a wrong answer.")
                clock.append(time.perf_counter() - started)
                processor.append(time.process_time() - used)
            seconds, of_cpu = statistics.median(clock), statistics.median(processor)
            is_slow = seconds > (SEARCH_SECONDS if path in searches else PAGE_SECONDS)
            figures = f"{1000 * seconds:>7.0f} ms{1000 * of_cpu:>7.0f} ms of CPU"
            print(f"{path[:40]:<40}{figures}{'  too slow' * is_slow}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--packages", type=int, default=100_000)
    parser.add_argument("--home", type=Path, help="keep the site here, and fill it only once")
    options = parser.parse_args()
    packages = max(options.packages, 3)
    with tempfile.TemporaryDirectory() as scratch:
        home = Home.find(options.home or scratch)
        if not home.catalog.exists():
            fill(home, packages)
            add_results(home, packages)
            seal_the_audit(home)
        asyncio.run(measure(home, packages))


if __name__ == "__main__":
    main()
