"""A progress bar with the time remaining, on standard error, when that is a terminal."""

import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Self

from icat_plugin.base.text import visible

# Work that ends sooner shows no bar, and does not pay for importing one.
_QUIET_SECONDS = 0.3
_NOTE_WIDTH = 24


class ProgressBar:
    """A callback for (done, in all or 0, what is being read), within a `with` block."""

    def __init__(self, title: str, *, in_bytes: bool) -> None:
        self._title, self._in_bytes = title, in_bytes
        self._is_terminal = sys.stderr.isatty()
        self._stack = ExitStack()
        self._update: Callable[[int, int, str], None] | None = None
        self._since = time.monotonic()

    def __call__(self, done: int, total: int, note: str = "") -> None:
        """Show progress. The bar appears only on a terminal, and only once the work proves slow."""
        is_wanted = self._is_terminal and not self._update
        if is_wanted and time.monotonic() - self._since > _QUIET_SECONDS:
            self._update = _start_bar(self._stack, self._title, self._in_bytes)
        if self._update:
            self._update(done, total, note)

    def clear(self) -> None:
        """Take it off the screen, as before a question, until there is more progress."""
        self._stack.close()
        self._update, self._since = None, time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()


def byte_progress(title: str) -> ProgressBar:
    """A progress bar that counts bytes."""
    return ProgressBar(title, in_bytes=True)


def step_progress(title: str) -> ProgressBar:
    """A progress bar that counts steps."""
    return ProgressBar(title, in_bytes=False)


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
