"""For ingest code: register or audit one package now, with no broker."""

import os
from typing import Protocol

from msgspec.structs import replace

from bagit_hooks.audit_log.results import AuditReport
from bagit_hooks.operations.audit import AuditRequest, audit
from bagit_hooks.operations.register import Registered, find_candidates, register
from bagit_hooks.operations.session import local_user
from icat_plugin.base.errors import (
    InconclusiveError,
    TamperedError,
    UsageError,
    naming_storage_failures,
)
from icat_plugin.base.home import Home, HomeLike


class Bag(Protocol):
    """A `bagit.Bag`, as far as it is needed."""

    path: str


def _path_of(bag: "str | os.PathLike[str] | Bag") -> "str | os.PathLike[str]":
    return bag if isinstance(bag, str | os.PathLike) else bag.path


@naming_storage_failures
def register_bag(bag: "str | os.PathLike[str] | Bag", home: HomeLike = None) -> Registered:
    """Validate one bag, record it and seal. Repeating it changes nothing.

    Returns its `id`, `result`, `warnings` and `marks`. Raises TamperedError if the bag is
    refused or the catalog does not hold, and InconclusiveError if the bag cannot be read.
    """
    site = Home.find(home).for_operation()
    candidates = find_candidates(site, [_path_of(bag)])
    if len(candidates) > 1:
        raise UsageError(f"{_path_of(bag)} is a folder of several bags.", "Give one bag at a time.")
    registration = register(site, candidates, who=local_user())
    [done] = registration.packages
    if done.result in ("refused", "unchecked"):
        kind = TamperedError if done.result == "refused" else InconclusiveError
        raise kind(f"{done.place} was not registered. {' '.join(done.errors)}")
    return replace(done, warnings=(*done.warnings, *registration.warnings))


@naming_storage_failures
def audit_bag(id: str, home: HomeLike = None) -> AuditReport:  # noqa: A002
    """Verify the catalog and check each copy of one package.

    Returns `result` ("ok", "damaged" or "inconclusive") and the `faults`. Raises NotFoundError
    for an unknown id, and TamperedError if the catalog does not hold.
    """
    return audit(Home.find(home).for_operation(), AuditRequest(ids=(id,)), who=local_user())
