"""Write an output file all or nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from icat_plugin.base.errors import NotFoundError, UsageError
from icat_plugin.base.files import DISK


@contextmanager
def output_file(path: Path) -> Iterator[IO[bytes]]:
    """Write a file that appears, or replaces an older one, only if the block ends well."""
    if path.is_dir():
        raise UsageError(f"{path} is a folder.", "Give the name of a file.")
    if not path.parent.is_dir():
        raise NotFoundError(f"There is no folder {path.parent}.", "Make it, or check the path.")
    if path.exists() and not path.is_file():
        # A pipe or a device, such as /dev/stdout, is written to and never replaced.
        with path.open("wb") as out:
            yield out
        return
    with DISK.replacing(path.resolve(), locked=False) as draft, draft.stream() as out:
        yield out
