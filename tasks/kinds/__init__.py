"""One module for each feature, which lists its kinds of job as `KINDS`."""

import functools
import sys

from icat_plugin.base.discovery import modules_in
from icat_plugin.base.errors import UsageError
from icat_plugin.jobs.kind import JobKind


@functools.cache
def all_kinds() -> dict[str, JobKind]:
    modules = modules_in(sys.modules[__name__])
    return {kind.name: kind for module in modules for kind in module.KINDS}


def kind_named(name: str) -> JobKind:
    if name not in all_kinds():
        raise UsageError(
            f"This release has no job of the kind {name!r}.", "Upgrade ICAT, then retry the job."
        )
    return all_kinds()[name]
