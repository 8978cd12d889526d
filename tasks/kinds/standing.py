"""Keep watch: have each topic go and look, then announce the concerns that are due.

`serve` does it in a thread of its own, so that it goes on when the workers or the job table fail.
Where no `serve` runs, it is a scheduled job.
"""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home
from icat_plugin.concerns import concerns_folder
from icat_plugin.jobs.kind import Arguments, Attempt, Handler, JobKind, Queue
from tasks.kinds.catalog import once_started
from tasks.kinds.peers import seal_for_lagging_peers
from tasks.repeating import logging_failure, repeat
from tasks.settings import ScheduleSettings, schedule_settings

WATCH = JobKind("keep-watch", Queue.SEALS, Arguments)
_LONGEST_WAIT_SECONDS = 60
_TICK_SECONDS = 0.5
_looking: dict[tuple[Path, str], threading.Thread] = {}


def watch_once(home: Home) -> None:
    """Let every topic look, each in a thread, so that one that hangs holds up no alert."""
    from tasks.alerts.concerns import announce_concerns
    from tasks.alerts.look import all_topics

    started = []
    for topic in all_topics():
        key = (home.path, topic.name)
        if topic.watch and not (key in _looking and _looking[key].is_alive()):
            _looking[key] = threading.Thread(target=_look, args=(topic.watch, home), daemon=True)
            _looking[key].start()
            started.append(_looking[key])
    deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
    for thread in started:
        thread.join(max(deadline - time.monotonic(), 0))
    announce_concerns(home)
    seal_for_lagging_peers(home)


def watch_standing(home: Home, stopping: threading.Event) -> None:
    """Watch at once, and then as often as `schedule.watch` says, until `stopping` is set."""
    interval, last = ScheduleSettings().watch, None

    def watch_if_due() -> None:
        nonlocal interval, last
        with suppress(IcatError, OSError):
            interval = schedule_settings(home).watch
        if interval and (last is None or time.monotonic() - last >= interval):
            last = time.monotonic()
            watch_once(home)

    with ExitStack() as shown:
        with suppress(OSError):
            home.files.ensure_folder(concerns_folder(home))
            shown.enter_context(home.files.lock(_presence(home), shared=True))
        repeat(watch_if_due, _TICK_SECONDS, stopping)


def _look(watch: Callable[[Home], None], home: Home) -> None:
    logging_failure(lambda: watch(home.for_operation()))


def _presence(home: Home) -> Path:
    return concerns_folder(home) / "watch.lock"


def _watch(run: Attempt[Arguments]) -> None:
    watch_once(run.home)


def _interval_without_serve(home: Home) -> float | None:
    try:
        with suppress(FileNotFoundError), home.files.lock(_presence(home), wait=False):
            pass
    except BlockingIOError:
        return None
    return once_started(home, schedule_settings(home).watch)


HANDLERS = [Handler(WATCH, _watch, every=_interval_without_serve, starts_late=True)]
