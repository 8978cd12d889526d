"""Time a seal and a verify from a recent pin, with a locked bucket: python -m benchmarks.buckets

The bucket is on SeaweedFS, on loopback. It is filled directly, with what that many seals would
have stored. Each seal and verify runs in this process, remembering nothing from the last.
"""

import argparse
import os
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from io import BytesIO
from multiprocessing import get_context
from pathlib import Path

from msgspec.structs import replace

from benchmarks.audits import judge
from icat_plugin import pin
from icat_plugin.base.home import Home
from icat_plugin.bucket_enrolment import add_bucket, locate_for
from icat_plugin.buckets import layout
from icat_plugin.buckets.contents import Contents
from icat_plugin.buckets.known import change_state
from icat_plugin.buckets.settings import Location
from icat_plugin.buckets.store import S3Bucket
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.protocol.environment import Environment
from icat_plugin.peers.protocol.statements import sign_token
from tests.support.pads import FAST
from tests.support.s3 import SeaweedFS

ROUNDS = 7


store_at = cache(S3Bucket)


def put(location: Location, name: str, data: bytes) -> None:
    store_at(location).put(name, BytesIO(data))


def fill(folder: Path, server: SeaweedFS, snapshots: int, role: str) -> Home:
    home = Home(folder, FAST)
    location = locate_for(home, f"s3://{server.new_bucket(days=30)}/icat", server.endpoint)
    bucket = add_bucket(home, location, role, lambda lines: None).bucket
    store, signer = S3Bucket(location), Signer.load(home)
    with Origin.open(home) as origin, ProcessPoolExecutor(6, get_context("fork")) as writers:
        contents, puts = Contents(bucket, store, origin.pad, time.time), []
        for number in range(1, snapshots + 1):
            origin.write([(b"entry %d" % number, os.urandom(32), False)])
            name = layout.token_name(
                bucket.series, sign_token(signer, origin.pad.seal(time.time()))
            )
            puts.append(writers.submit(put, location, name, b""))
            if role == "preserver":
                name, body = contents._object(number, [])
                body.seek(0)
                puts.append(writers.submit(put, location, name, body.read()))
        for done in puts:
            done.result()
        pin.save_pin(home, pin.Pin(str(origin.token), int(time.time())))
    change_state(home, bucket, lambda state: replace(state, restorable=snapshots))
    return Home(folder)


def timed(home: Home, action: str) -> tuple[float, float]:
    pin._replayed.clear()
    with Origin.open(home, Environment()) as origin:
        if action == "seal":
            origin.write([(os.urandom(16), os.urandom(32), False)])
        wall, processor = time.perf_counter(), time.process_time()
        outcome = getattr(origin, action)()
        took = time.perf_counter() - wall, time.process_time() - processor
    if [held.snapshot for held in outcome.buckets] != [outcome.token.number]:
        raise SystemExit(f"The bucket does not hold the newest snapshot: {outcome}")
    return took


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snapshots", type=int, default=10_000)
    parser.add_argument("--role", choices=["preserver", "verifier"], default="preserver")
    options = parser.parse_args()
    sizes = (10, options.snapshots)
    with tempfile.TemporaryDirectory() as scratch, SeaweedFS(Path(scratch, "server")) as server:
        for name in [name for name in os.environ if name.startswith(("AWS_", "ICAT_"))]:
            del os.environ[name]
        os.environ.update(server.environment)
        started = time.monotonic()
        homes = [
            fill(Path(scratch, f"home-{number}"), server, size, options.role)
            for number, size in enumerate(sizes)
        ]
        print(f"A {options.role} bucket, filled in {time.monotonic() - started:.0f} s", flush=True)
        for action in ("seal", "verify"):
            rounds = [[timed(home, action) for home in homes] for _ in range(ROUNDS)]
            walls = []
            for size, times in zip(sizes, zip(*rounds, strict=True), strict=True):
                wall, processor = map(statistics.median, zip(*times, strict=True))
                walls.append(wall)
                print(f"  {action} with {size:>6,}: {wall:.3f} s, {processor:.3f} s of processor")
            judge(f"{action}, times that with 10", walls[1] / walls[0], at_most=2)


if __name__ == "__main__":
    main()
