"""The Celery app: a task for each kind of job, the schedule's tick, and the sweep."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

from celery import Celery, bootsteps

from icat_plugin.base.home import Home
from icat_plugin.jobs.kind import SLOTS, JobKind, Queue
from icat_plugin.jobs.presence import show_life, shown_at_work
from tasks.broker.app import base_app, run_beside_worker, stop_promptly
from tasks.broker.connection import celery_name
from tasks.engine import schedule
from tasks.engine.runner import Runner
from tasks.engine.watchdog import Watchdog
from tasks.kinds import all_handlers
from tasks.repeating import logging_failure, repeat
from tasks.settings import broker_settings, check_settings, job_settings

_BEAT_SECONDS = 5.0
_SPARE_THREADS = 2  # For ticks, and for messages that find every slot taken.


def site_app(home: Home, queues: Sequence[Queue] = tuple(Queue)) -> Celery:
    """The app of the host that holds the catalog."""
    home = home if home.good_settings else home.for_service(check_settings)
    app = base_app(home, queues, sum(SLOTS[queue] for queue in queues) + _SPARE_THREADS)
    runner, watchdog = Runner(home), Watchdog(home)
    for kind in (handler.kind for handler in all_handlers().values()):
        app.task(name=celery_name(kind.name), queue=celery_name(kind.queue), shared=False)(
            _task_for(runner, kind)
        )

    @app.task(name=celery_name("tick"), shared=False)
    def tick() -> None:
        logging_failure(schedule.tick, home, time.time())
        watchdog.look()

    class Sweeping(bootsteps.Step):
        """A step of this app's worker, and not a signal, which another app's worker would send."""

        def __init__(self, worker: Any, **options: Any) -> None:
            super().__init__(worker, **options)
            stop_promptly(runner.stopping)
            served = [q for q in queues if celery_name(q) in app.amqp.queues.consume_from]
            run_beside_worker(lambda: _keep_sweeping(runner, served), runner.stopping)
            if broker_settings(home).url:
                from tasks.hashing.host import keep_listed

                run_beside_worker(lambda: keep_listed(home, runner.stopping), runner.stopping)

    app.conf.beat_schedule = {
        "tick": {"task": tick.name, "schedule": _BEAT_SECONDS, "options": {"expires": 60}}
    }
    # The job table remembers what ran when, so beat needs no file of its own.
    app.conf.beat_scheduler = "celery.beat:Scheduler"
    app.steps["worker"].add(Sweeping)
    return app


def _task_for(runner: Runner, kind: JobKind[Any]) -> Callable[[int], None]:
    def task(job_id: int) -> None:
        """The id is only for Celery's monitors, since a queue's jobs run oldest first."""
        logging_failure(runner.drain, kind.queue)

    return task


def _keep_sweeping(runner: Runner, queues: Sequence[Queue]) -> None:
    interval = job_settings(runner.home).sweep
    drains: list[threading.Thread] = []
    with ExitStack() as shown:
        logging_failure(shown.enter_context, shown_at_work(runner.home, queues))
        repeat(lambda: _sweep(runner, queues, drains), interval, runner.stopping)
        for drain in drains:
            drain.join()


def _sweep(runner: Runner, queues: Sequence[Queue], drains: list[threading.Thread]) -> None:
    """Start the jobs that no message will: delayed, orphaned, or sent to a broker that is down."""
    show_life(runner.home, queues)
    drains[:] = [drain for drain in drains if drain.is_alive()]
    for queue in queues:
        runner.reclaim(queue)
        if runner.jobs.has_due(queue):
            drain = threading.Thread(target=logging_failure, args=(runner.drain, queue))
            drain.start()
            drains.append(drain)
