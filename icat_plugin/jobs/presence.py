"""Whether a worker is running on a home's jobs."""

import struct
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from icat_plugin.base.home import Home
from icat_plugin.jobs.database import jobs_folder
from icat_plugin.jobs.kind import Queue

_PRESENCE = "workers.lock"
_TIME = struct.Struct(">d")
_PAUSES = (0, 0.001, 0.004)


class SignOfLife(NamedTuple):
    """When a worker last looked for a queue's jobs, and whether its process is still there."""

    queue: Queue
    time: float
    is_there: bool


@contextmanager
def shown_at_work(home: Home, queues: Iterable[Queue] = ()) -> Iterator[None]:
    """Hold the shared locks by which `has_worker` and `signs_of_life` see a worker."""
    home.files.ensure_folder(jobs_folder(home))
    with ExitStack() as held:
        held.enter_context(home.files.lock(jobs_folder(home) / _PRESENCE, shared=True))
        for queue in queues:
            # First, or an earlier worker's last sign would count against this one.
            show_life(home, [queue])
            held.enter_context(home.files.lock(_file(home, queue, "lock"), shared=True))
        yield


def show_life(home: Home, queues: Iterable[Queue]) -> None:
    """Note that a worker is looking for these queues' jobs. A full disk does not stop it."""
    for queue in queues:
        path = _file(home, queue, "time")
        with suppress(OSError), closing(home.files.open(path, write=True)) as file:
            file.write(_TIME.pack(time.time()), 0)


def signs_of_life(home: Home, before: float) -> Iterator[SignOfLife]:
    """The last sign for each queue that has had a worker, if it is older than `before`."""
    for queue in Queue:
        with suppress(FileNotFoundError, struct.error):
            with closing(home.files.open(_file(home, queue, "time"))) as file:
                (last,) = _TIME.unpack(file.read(_TIME.size, 0))
            if 0 < last < before:
                yield SignOfLife(queue, last, _is_locked(home, _file(home, queue, "lock")))


def has_worker(home: Home) -> bool:
    """Whether any worker is running on this home's jobs."""
    return _is_locked(home, jobs_folder(home) / _PRESENCE)


def _file(home: Home, queue: Queue, ending: str) -> Path:
    return jobs_folder(home) / f"worker-{queue}.{ending}"


def _is_locked(home: Home, path: Path) -> bool:
    """Ask more than once, since another process that asks holds the lock for an instant too."""
    for pause in _PAUSES:
        time.sleep(pause)
        try:
            with home.files.lock(path, wait=False):
                return False
        except FileNotFoundError:
            return False
        except BlockingIOError:
            continue
    return True
