"""Accept a change, or withdraw a package: a form that asks why, and then a job."""

from starlette.responses import Response

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.operations.session import MAX_REASON, checked_reason
from bagit_hooks.packages.verdict import Verdict
from icat_admin.web.pages.actions.jobs import start_job
from icat_admin.web.pages.package import CopyView, copies_of
from icat_admin.web.pages.visit import Needs, View, Visit
from icat_plugin.base.errors import NotFoundError, UsageError


def acceptance_form(visit: Visit, status: int = 200, error_text: str = "") -> Response:
    """The page that shows a copy's changes and asks whether to accept them."""
    copies = _copies(visit)
    copy = next((one for one in copies if one.row.place == visit.query.get("at")), None)
    if not copy or not copy.check or copy.row.result not in ("damaged", "review"):
        raise UsageError(
            "The latest audit shows no change to accept there.", "Audit the package again."
        )
    verdict = copy.check.verdict
    shown = {"reviewed": verdict.digest, "is_invalid": _outdates_manifests(verdict)}
    return _form(visit, "accept.html", status, error_text, copies, copy=copy, **shown)


def accept(visit: Visit) -> Response:
    """Queue a job that accepts the changes that the visitor reviewed."""
    try:
        arguments = _arguments(visit)
    except UsageError as error:
        return acceptance_form(visit, 400, str(error))
    # What Archivematica reports concerns every copy, and may withdraw those that it has deleted.
    if any(row.result == "review" for row, _ in _copies(visit)):
        arguments["at"] = None
    reviewed, as_found = visit.form.get("reviewed", ""), "as_found" in visit.form
    return start_job(visit, "accept", arguments | {"reviewed": reviewed, "as_found": as_found})


def withdrawal_form(visit: Visit, status: int = 200, error_text: str = "") -> Response:
    """The page that asks why a package or a copy is to be withdrawn."""
    return _form(visit, "withdraw.html", status, error_text, _copies(visit))


def withdraw(visit: Visit) -> Response:
    """Queue the withdrawal that the form describes."""
    try:
        arguments = _arguments(visit)
    except UsageError as error:
        return withdrawal_form(visit, 400, str(error))
    return start_job(visit, "withdraw", arguments)


def _outdates_manifests(verdict: Verdict) -> bool:
    """Whether the payload has changed and no manifest has, as when a file rots."""
    paths = [difference.path for difference in verdict.differences]
    return (
        not verdict.is_only_mended
        and len(paths) == sum(verdict.counts.values())
        and any(path.startswith("data/") for path in paths)
        and not any(path.startswith("manifest-") for path in paths)
    )


def _copies(visit: Visit) -> list[CopyView]:
    with AuditLog(visit.home) as audit_log:
        copies = copies_of(audit_log, visit.query.get("id", ""))
    if not copies:
        raise NotFoundError("No copy of that package is held.", "It may have been withdrawn.")
    return copies


def _form(
    visit: Visit,
    template: str,
    status: int,
    error_text: str,
    copies: list[CopyView],
    **values: object,
) -> Response:
    return visit.page(
        template,
        status,
        id=copies[0].row.id,
        at=visit.query.get("at"),
        copies=copies,
        error_text=error_text,
        reason=_reason(visit),
        longest=MAX_REASON,
        **values,
    )


def _arguments(visit: Visit) -> dict[str, object]:
    reason = checked_reason(_reason(visit))
    return {"ids": [visit.query.get("id", "")], "at": visit.query.get("at"), "reason": reason}


def _reason(visit: Visit) -> str:
    """On one line, as every other output shows it."""
    return " ".join(visit.form.get("reason", "").split())


VIEWS = [
    View("GET", "/package/accept", acceptance_form, Needs.ADMINISTRATOR),
    View("POST", "/package/accept", accept, Needs.ADMINISTRATOR),
    View("GET", "/package/withdraw", withdrawal_form, Needs.ADMINISTRATOR),
    View("POST", "/package/withdraw", withdraw, Needs.ADMINISTRATOR),
]
