"""Unattended operation: the Celery app that runs the jobs, the schedule and alerts."""

from typing import Any

from tasks.hooks import on_bag_ingested, on_fixity_check

__all__ = ["on_bag_ingested", "on_fixity_check"]


def __getattr__(name: str) -> Any:
    """Build `tasks.app` when `celery -A tasks` asks for it, so that ingest code never pays."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from icat_plugin.base.home import Home
    from tasks.engine.worker import site_app

    globals()["app"] = app = site_app(Home.find())
    return app
