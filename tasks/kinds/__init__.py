"""One module for each feature: its kinds of job, their arguments and results, and their work.

Each lists its `HANDLERS`. The schedule imports them all, even in an idle `serve`, so a module
imports what only a running job needs inside that job's function.
"""

import functools
import sys
from typing import Any

from icat_plugin.base.discovery import modules_in
from icat_plugin.base.errors import UsageError
from icat_plugin.jobs.kind import Handler


@functools.cache
def all_handlers() -> dict[str, Handler[Any]]:
    """Every handler, by the name of its kind."""
    modules = modules_in(sys.modules[__name__])
    return {handler.kind.name: handler for module in modules for handler in module.HANDLERS}


def handler_of(name: str) -> Handler[Any]:
    """The handler of the kind with this name. Raises `UsageError` if this release has none."""
    if name not in all_handlers():
        raise UsageError(
            f"This release has no job of the kind {name!r}.", "Upgrade ICAT, then retry the job."
        )
    return all_handlers()[name]


def advice_for(name: str) -> str:
    """What to do after a job of this kind has failed, unless that is just to retry it."""
    return all_handlers()[name].advice if name in all_handlers() else ""
