"""Whether a worker is running on a home's jobs."""

from collections.abc import Iterator
from contextlib import contextmanager

from icat_plugin.base.home import Home
from icat_plugin.jobs.database import jobs_folder

_PRESENCE = "workers.lock"


@contextmanager
def shown_at_work(home: Home) -> Iterator[None]:
    """Any number of workers share this lock, which `has_worker` looks for."""
    home.files.ensure_folder(jobs_folder(home))
    with home.files.lock(jobs_folder(home) / _PRESENCE, shared=True):
        yield


def has_worker(home: Home) -> bool:
    """Whether any worker is running on this home's jobs."""
    try:
        with home.files.lock(jobs_folder(home) / _PRESENCE, wait=False):
            return False
    except FileNotFoundError:
        return False
    except BlockingIOError:
        return True
