"""Work on several trees at once."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, TypeVar

from icat_plugin.treappad.tree.kernel import has_kernel

_ResultT = TypeVar("_ResultT")

# For fewer keys, starting the threads costs more than they save.
FEWEST_KEYS = 512


def for_each(call: Callable[..., _ResultT], *columns: Iterable[Any], keys: int) -> list[_ResultT]:
    """Like `map`, but in threads if the work is on enough `keys` and the kernel can share it.

    No call is still running when this returns or raises, so the caller may then give up its lock.
    """
    rows = zip(*columns, strict=True)
    if keys < FEWEST_KEYS or not has_kernel():
        return [call(*row) for row in rows]
    if len(jobs := list(rows)) == 1:
        return [call(*jobs[0])]
    from concurrent.futures import ThreadPoolExecutor, wait

    # More than the processors, since some will be waiting for the disk.
    with ThreadPoolExecutor(2 * (os.cpu_count() or 1), "icat-tree") as pool:
        futures = []
        try:
            for job in jobs:
                futures.append(pool.submit(call, *job))
            return [future.result() for future in futures]
        finally:
            while not all(future.done() for future in futures):
                with suppress(KeyboardInterrupt):
                    wait([future for future in futures if not future.cancel()])
