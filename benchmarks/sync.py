"""Measure a sync of unchanged records against the stand-in Storage Service.

    python -m benchmarks.sync [--records 100000]

The packages are put in the catalog without a download and without names, as release 0.1 left them.
So the first sync names them all, and the later ones have nothing to do.
"""

import argparse
import hashlib
import multiprocessing
import os
import tempfile
import uuid as uuids
from multiprocessing.connection import Connection
from pathlib import Path

from benchmarks.audits import icat, judge, run


def serve(folder: Path, count: int, parent: Connection) -> None:
    """Fill the stand-in and the catalog, say how to reach the stand-in, and wait to be ended."""
    from bagit_hooks.operations.register import Candidate, register
    from bagit_hooks.reading.orders import ReadFacts, Reading
    from icat_plugin.base.home import Home
    from tests.support.storage_service import StorageService

    content = folder / "content"
    content.write_bytes(b"7z")
    rows = [(b"data/objects/scan.tif", 2, hashlib.sha256(b"7z").digest())]
    reading = Reading(ReadFacts("listed", algorithms=("sha256",)), lambda: iter(rows))
    with StorageService() as service:
        names = (f"accession_{number:06}-{uuids.uuid4()}.7z" for number in range(count))
        stored = [service.store(content, name=name) for name in names]
        candidates = (Candidate(f"archivematica:{uuid}", uuid) for uuid in stored)
        register(Home(folder / "home"), candidates, who="benchmark", read=lambda *_: reading)
        parent.send(service.env)
        parent.recv()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--records", type=int, default=100_000)
    count = parser.parse_args().records
    print(f"A sync of {count:,} unchanged records")
    with tempfile.TemporaryDirectory(prefix="icat-bench-") as scratch:
        # In a process of its own, since a command starts out with its parent's peak memory.
        ours, theirs = multiprocessing.Pipe()
        server = multiprocessing.Process(target=serve, args=(Path(scratch), count, theirs))
        server.start()
        theirs.close()
        try:
            os.environ.update(ours.recv())
            sync = icat(Path(scratch, "home"), "archivematica", "sync")
            run(sync).show("the first, which names them")
            costs = {"sync": run(sync), "sync --json": run([*sync, "--json"])}
        finally:
            server.terminate()
            server.join()
    for name, cost in costs.items():
        cost.show(name)
    judge("peak MiB", max(cost.peak_mib for cost in costs.values()), at_most=150)


if __name__ == "__main__":
    main()
