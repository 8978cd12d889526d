"""Accept a change, or withdraw a package: a form that asks why, and then a job.

A form that cannot be taken is shown again, as things stand now, with the reason that was typed.
"""

from typing import Literal

from starlette.responses import Response

from bagit_hooks.operations.session import MAX_REASON, checked_reason
from bagit_hooks.packages.verdict import Verdict
from icat_admin.web.pages.actions.jobs import start_job
from icat_admin.web.pages.forms import fingerprint
from icat_admin.web.pages.package import CopyView, PackageView, views_to_decide
from icat_admin.web.pages.visit import Needs, OutdatedError, View, Visit
from icat_plugin.base.errors import NotFoundError, UsageError
from icat_plugin.jobs.table import Jobs

# Whether a changed copy has to be accepted as found, as far as its differences tell.
Validity = Literal["invalid", "unknown", "unneeded"]


def acceptance_form(visit: Visit, error: UsageError | None = None) -> Response:
    """The page that shows a copy's changes and asks whether to accept them."""
    view = _view(visit)
    copy = next((one for one in view.copies if one.row.place == visit.query.get("at")), None)
    if not copy or not copy.check or not copy.is_changed:
        raise UsageError(
            "The latest audit shows no change to accept there.",
            "Somebody may have accepted or repaired it. Look at the package again.",
        )
    reason, validity = reason_in(visit), validity_of(view, copy)
    if "after" in visit.query:  # The job that found the bag to be invalid.
        refused = Jobs(visit.home).get(visit.number("after"))
        reason, validity = str(refused.arguments.get("reason", "")), "invalid"
    return _form(
        visit,
        "accept.html",
        view,
        error,
        reason=reason,
        copy=copy,
        good=next(iter(view.intact), None) if copy.row.result == "damaged" else None,
        reviewed=copy.check.verdict.digest,
        validity=validity,
        looks_rotten=validity == "invalid" and looks_rotten(copy.check.verdict),
        as_found="as_found" in visit.form and not isinstance(error, OutdatedError),
    )


def accept(visit: Visit) -> Response:
    """Queue a job that accepts the changes that the visitor reviewed."""
    view, at, as_found = _view(visit), visit.query.get("at"), "as_found" in visit.form
    try:
        visit.require_shown(view.shown)
        reason = checked_reason(reason_in(visit))
        chosen = (copy for copy in view.copies if copy.row.place == at)
        if "shown" in visit.form and not as_found:
            _require_valid([validity_of(view, copy) for copy in chosen])
    except UsageError as error:
        return acceptance_form(visit, error)
    arguments = acceptance(view, at, visit.form.get("reviewed", ""), reason, as_found)
    return start_job(visit, "accept", arguments)


def withdrawal_form(visit: Visit, error: UsageError | None = None) -> Response:
    """The page that asks why a package or a copy is to be withdrawn."""
    view = _view(visit)
    if visit.query.get("at") not in (None, *(copy.row.place for copy in view.copies)):
        raise NotFoundError("The package has no copy there.", "It may have been withdrawn.")
    return _form(visit, "withdraw.html", view, error, reason=reason_in(visit))


def withdraw(visit: Visit) -> Response:
    """Queue the withdrawal that the form describes."""
    view, at = _view(visit), visit.query.get("at")
    keeps_last_good = "shown" in visit.form and "last_good" not in visit.form
    try:
        visit.require_shown(view.shown)
        reason = checked_reason(reason_in(visit))
        if keeps_last_good and view.is_last_good(at):
            raise UsageError("This is the last good copy.", "To withdraw it, tick the box.")
    except UsageError as error:
        return withdrawal_form(visit, error)
    assert view.package
    guards = {"events": len(view.package.events), "keeps_last_good": keeps_last_good}
    return start_job(visit, "withdraw", {"ids": [view.id], "at": at, "reason": reason, **guards})


def acceptance(
    view: PackageView, at: str | None, reviewed: str, reason: str, as_found: bool
) -> dict[str, object]:
    """The arguments of the job that accepts a copy's change."""
    # What Archivematica reports concerns every copy, and may withdraw those that it has deleted.
    if any(copy.row.result == "review" for copy in view.copies):
        at = None
    return {
        "ids": [view.id],
        "at": at,
        "reason": reason,
        "reviewed": reviewed,
        "as_found": as_found,
    }


def validity_of(view: PackageView, copy: CopyView) -> Validity:
    """A plain folder has no manifests, and a package that is marked "as found" needs no tick."""
    if not view.package or view.package.version.folder or view.package.is_as_found:
        return "unneeded"
    return "invalid" if copy.check and looks_rotten(copy.check.verdict) else "unknown"


def looks_rotten(verdict: Verdict) -> bool:
    """Whether the payload has changed and no manifest has, as when a file rots."""
    paths = [difference.path for difference in verdict.differences]
    return (
        not verdict.is_only_mended
        and len(paths) == sum(verdict.counts.values())
        and any(path.startswith("data/") for path in paths)
        and not any(path.startswith("manifest-") for path in paths)
    )


def reason_in(visit: Visit) -> str:
    """The form's reason on one line, as every other output shows it."""
    return " ".join(visit.form.get("reason", "").split())


def refusal(error: UsageError | None) -> tuple[int, str]:
    """The status and the words with which a form is shown again."""
    if not error:
        return 200, ""
    return 409 if isinstance(error, OutdatedError) else 400, str(error)


def _require_valid(validities: list[Validity]) -> None:
    if "invalid" in validities:
        raise UsageError("It is no longer a valid bag.", "To accept it as found, tick the box.")


def _view(visit: Visit) -> PackageView:
    [view] = views_to_decide(visit, [visit.query.get("id", "")])
    if not view.package or not view.copies:
        raise NotFoundError("No copy of that package is held.", "It may have been withdrawn.")
    return view


def _form(
    visit: Visit, template: str, view: PackageView, error: UsageError | None, **values: object
) -> Response:
    status, error_text = refusal(error)
    return visit.page(
        template,
        status,
        view=view,
        id=view.id,
        at=visit.query.get("at"),
        shown=fingerprint(view.shown),
        error_text=error_text,
        longest=MAX_REASON,
        **values,
    )


VIEWS = [
    View("GET", "/package/accept", acceptance_form, Needs.ADMINISTRATOR),
    View("POST", "/package/accept", accept, Needs.ADMINISTRATOR),
    View("GET", "/package/withdraw", withdrawal_form, Needs.ADMINISTRATOR),
    View("POST", "/package/withdraw", withdraw, Needs.ADMINISTRATOR),
]
