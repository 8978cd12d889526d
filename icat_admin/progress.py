"""A progress bar with the time remaining, on standard error, when that is a terminal."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from icat_plugin.text import visible

Report = Callable[..., None]
# Work that ends sooner shows no bar, and does not pay for importing one.
_QUIET_SECONDS = 0.3
_NOTE_WIDTH = 24


@contextmanager
def byte_progress(title: str) -> Iterator[Report]:
    """Gives a callback for (bytes done, bytes in all or 0, what is being read)."""
    with _progress(title, in_bytes=True) as report:
        yield report


@contextmanager
def step_progress(title: str) -> Iterator[Report]:
    """Gives a callback for (steps done, steps in all)."""
    with _progress(title, in_bytes=False) as report:
        yield report


@contextmanager
def _progress(title: str, *, in_bytes: bool) -> Iterator[Report]:
    is_terminal, started = sys.stderr.isatty(), time.monotonic()
    update: Callable[[int, int, str], None] | None = None

    def report(done: int, total: int, note: str = "") -> None:
        nonlocal update
        if not update and is_terminal and time.monotonic() - started > _QUIET_SECONDS:
            update = _start_bar(stack, title, in_bytes)
        if update:
            update(done, total, note)

    with ExitStack() as stack:
        yield report


def _start_bar(stack: ExitStack, title: str, in_bytes: bool) -> Callable[[int, int, str], None]:
    from rich import progress
    from rich.console import Console

    amounts = [progress.DownloadColumn(), progress.TransferSpeedColumn()]
    bar = progress.Progress(
        progress.TextColumn(title),
        progress.BarColumn(bar_width=None),
        *(amounts if in_bytes else [progress.MofNCompleteColumn()]),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left {task.description}", markup=False),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=5,
    )
    task = stack.enter_context(bar).add_task("", total=None)

    def update(done: int, total: int, note: str) -> None:
        name = visible(note.rpartition("/")[2])[:_NOTE_WIDTH]
        bar.update(task, completed=done, total=total or None, description=name)

    return update
