"""For ingest code: register or audit one package, either now or by a job for a worker.

Nothing here imports Celery or `tasks`, since the program that calls may have its own of each.
"""

import os
from typing import TYPE_CHECKING, Protocol

from msgspec.structs import replace

from icat_plugin.base.errors import (
    InconclusiveError,
    TamperedError,
    UsageError,
    naming_storage_failures,
)
from icat_plugin.base.home import Home, HomeLike
from icat_plugin.jobs.adding import AUDIT, AuditArguments, queue_job, queue_places
from icat_plugin.jobs.table import Job

if TYPE_CHECKING:
    from bagit_hooks.audit_log.results import AuditReport
    from bagit_hooks.operations.register import Registered

_ASKED_BY = "ingest hook"


class Bag(Protocol):
    """A `bagit.Bag`, as far as it is needed."""

    path: str


class InvalidBagError(TamperedError):
    """The bag was refused: it is invalid, or unlike the package of its id. The catalog is sound."""


@naming_storage_failures
def register_bag(
    bag: "str | os.PathLike[str] | Bag",
    home: HomeLike = None,
    *,
    id: str | None = None,  # noqa: A002
) -> "Registered":
    """Validate one bag, register it and seal. Repeating it changes nothing.

    Returns its `id`, `result`, `warnings` and `marks`. Raises InvalidBagError if the bag is
    refused, TamperedError if the catalog does not hold, and InconclusiveError if a read fails.
    """
    from bagit_hooks.operations.register import find_candidates, register
    from bagit_hooks.operations.session import local_user

    path, site = _path_of(bag), Home.find(home).for_operation()
    candidates = find_candidates(site, [path], None if id is None else _id_of(id))
    if len(candidates) > 1:
        raise UsageError(f"{path} is a folder of several bags.", "Give one bag at a time.")
    registration = register(site, candidates, who=local_user())
    if not registration.packages:
        raise UsageError(
            f"{path} lies in a plain folder that is registered as one package.",
            "To register a bag there as a package of its own, give the bag's own path.",
        )
    [done] = registration.packages
    failure = f"{done.place} was not registered. {' '.join(done.errors)}"
    if done.result == "refused":
        raise InvalidBagError(failure, "The catalog is unharmed. Correct the bag, and try again.")
    if done.result == "unchecked":
        raise InconclusiveError(failure, "Check the permissions and the mount, then try again.")
    return replace(done, warnings=(*done.warnings, *registration.warnings))


@naming_storage_failures
def audit_bag(id: str, home: HomeLike = None) -> "AuditReport":  # noqa: A002
    """Verify the catalog and check each copy of one package.

    Returns `result` ("ok", "damaged" or "inconclusive") and the `faults`. Raises NotFoundError
    for an unknown id, and TamperedError if the catalog does not hold.
    """
    from bagit_hooks.operations.audit import AuditRequest, audit
    from bagit_hooks.operations.session import local_user

    request = AuditRequest(ids=(_id_of(id),))
    return audit(Home.find(home).for_operation(), request, who=local_user())


def on_bag_ingested(bag: "str | os.PathLike[str] | Bag", home: HomeLike = None) -> int:
    """Queue a bag, given as a path or a `bagit.Bag`, to be registered and sealed.

    Returns the job's id. Raises `IcatError` if the path does not exist or the job cannot be saved.
    """
    return queue_bag(Home.find(home).for_operation(), bag).id


def on_fixity_check(id: str, home: HomeLike = None) -> int:  # noqa: A002
    """Queue an audit of one package. Returns the job's id."""
    return queue_audit(Home.find(home).for_operation(), id).id


def queue_bag(home: Home, bag: "str | os.PathLike[str] | Bag") -> Job:
    """Save the job that registers a bag. The workers' next sweep finds it."""
    from bagit_hooks.stores.backends import existing_place

    return queue_places(home, [existing_place(_path_of(bag))], None, _ASKED_BY)[0]


def queue_audit(home: Home, package_id: str) -> Job:
    """Save the job that audits a package."""
    return queue_job(home, AUDIT, AuditArguments(ids=(_id_of(package_id),)), asked_by=_ASKED_BY)


def _path_of(bag: object) -> str:
    path = bag if isinstance(bag, os.PathLike) else getattr(bag, "path", bag)
    path = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(path, str):
        raise UsageError(
            f"A bag cannot be given as {type(path).__name__}.",
            "Give a str, a Path or a bagit.Bag. os.fsdecode turns bytes into a str.",
        )
    try:
        is_possible = b"\0" not in os.fsencode(path)
    except UnicodeEncodeError:
        is_possible = False
    if not is_possible:
        raise UsageError(f"No file can have the path {path!r}.", "Check the path.")
    return path


def _id_of(given: object) -> str:
    """A UUID or a number stands for its text."""
    if given is None or isinstance(given, bytes | bytearray):
        raise UsageError(f"An id cannot be given as {type(given).__name__}.", "Give a str.")
    return str(given)
