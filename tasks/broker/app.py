"""What every Celery worker of ICAT shares: its settings, and how it starts and stops."""

import os
import socket
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from celery import Celery, signals
from celery.loaders.base import BaseLoader
from kombu import Queue as CeleryQueue

from icat_plugin.base.home import Home
from tasks.broker.connection import broker_config, celery_name
from tasks.settings import broker_settings

_GRACE_SECONDS = 3.0


class _NoLoader(BaseLoader):
    """Reads no module of settings, since `CELERY_CONFIG_MODULE` names another program's."""

    def read_configuration(self, env: str = "") -> dict[str, Any]:
        return {}


class _OwnApp(Celery):
    """Keeps to ICAT's broker, where `conf` would give way to `CELERY_BROKER_READ_URL`."""

    @property
    def _url(self) -> str:
        return str(self.conf["broker_write_url"])

    def connection_for_read(self, url: str | None = None, **options: Any) -> Any:
        return super().connection_for_read(url or self._url, **options)

    def connection_for_write(self, url: str | None = None, **options: Any) -> Any:
        return super().connection_for_write(url or self._url, **options)


def base_app(home: Home, queues: Sequence[str], threads: int, site: str | None = None) -> Celery:
    """A Celery app that works on these queues with this many threads, and has no tasks yet."""
    app = _OwnApp("icat", set_as_current=False, loader=_NoLoader, backend="disabled", fixups=[])
    app.conf.update(
        broker_config(home, site),
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        accept_content=["json"],
        task_serializer="json",
        task_ignore_result=True,
        # Acknowledged late, a job that outlasted Redis's visibility time-out would start again.
        task_acks_late=False,
        task_queues=[CeleryQueue(celery_name(queue)) for queue in queues],
        task_default_queue=celery_name(queues[0]),
        # Unlike prefork's children, threads may start processes, as readers of archives do.
        worker_pool="threads",
        worker_concurrency=threads,
        worker_enable_remote_control=bool(broker_settings(home).url),
    )
    return app


def run_beside_worker(work: Callable[[], None], stopping: threading.Event) -> None:
    """Run `work` in a thread, which the worker stops and waits for as it ends."""
    thread = threading.Thread(target=work, daemon=True)

    def finish(**_: Any) -> None:
        stopping.set()
        thread.join()

    thread.start()
    signals.worker_shutdown.connect(finish, weak=False)


def stop_promptly(stopping: threading.Event) -> None:
    """Celery would wait hours for an audit. Jobs are safe to kill, so they get a few seconds."""

    def stop(**_: Any) -> None:
        stopping.set()
        deadline = threading.Timer(_GRACE_SECONDS, os._exit, [0])
        deadline.daemon = True
        deadline.start()

    signals.worker_shutting_down.connect(stop, weak=False)


def run_worker(app: Celery) -> int:
    """Work until SIGTERM or SIGINT, logging wherever the caller has set logging up."""
    signals.setup_logging.connect(lambda **_: None, weak=False)
    # It advises an option that `icat worker` lacks, and the danger it fears is pickled messages.
    warnings.filterwarnings("ignore", "You're running the worker with superuser privileges")
    worker = app.Worker(
        hostname=f"icat-{os.getpid()}@{socket.gethostname()}",
        quiet=True,
        redirect_stdouts=False,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    )
    worker.start()
    return int(worker.exitcode or 0)
