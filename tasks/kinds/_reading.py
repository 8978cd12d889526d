"""Who reads the packages of an audit or a bulk registration, and how many at once."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from icat_plugin.jobs.kind import Attempt
from tasks.settings import broker_settings, job_settings


@contextmanager
def bulk_reading(run: Attempt[Any]) -> Iterator[dict[str, Any]]:
    """The `read`, `parallel` and `progress` arguments for `audit` and `register`."""
    options = {"parallel": job_settings(run.home).parallel or 0, "progress": run.bytes_progress}
    if not broker_settings(run.home).url:
        yield options
        return
    from tasks.hashing.host import SharedReader

    with closing(SharedReader(run.home)) as reader:
        slots = sum(reader.slots().values())
        yield options | {"read": reader, "parallel": slots} if slots else options
