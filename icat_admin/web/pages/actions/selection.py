"""Audit, accept or repair the packages that are ticked in a list."""

from typing import NamedTuple

from starlette.responses import Response

from bagit_hooks.operations.session import MAX_REASON, checked_reason
from icat_admin.web.pages.actions import decisions
from icat_admin.web.pages.actions.jobs import start_job
from icat_admin.web.pages.actions.repair import start_plan
from icat_admin.web.pages.forms import fingerprint
from icat_admin.web.pages.package import CopyView, PackageView, views_to_decide
from icat_admin.web.pages.visit import Needs, View, Visit
from icat_plugin.base.errors import UsageError

_MOST_SELECTED = 500


class Change(NamedTuple):
    """A selected package, and its changed copy or else why it cannot be accepted with others."""

    view: PackageView
    copy: CopyView | None = None
    why_not: str = ""
    is_invalid: bool = False

    @property
    def good(self) -> CopyView | None:
        """A copy that suggests that the change is damage."""
        is_damaged = self.copy and self.copy.row.result == "damaged"
        return next(iter(self.view.intact), None) if is_damaged else None


def audit_selection(visit: Visit) -> Response:
    """Queue one audit of them all."""
    return start_job(visit, "audit", {"ids": _selected(visit)})


def repair_selection(visit: Visit) -> Response:
    """Start to plan one repair of them all."""
    views = views_to_decide(visit, _selected(visit))
    held = [view.id for view in views if view.package and not view.package.is_withdrawn]
    if not held:
        raise UsageError("None of those packages is held any more.", "Select others.")
    return start_plan(visit, held)


def review_selection(visit: Visit, error: UsageError | None = None) -> Response:
    """The page that shows each package's change, and asks which to accept and why."""
    changes = _changes(visit)
    status, error_text = decisions.refusal(error)
    return visit.page(
        "accept_several.html",
        status,
        changes=changes,
        # What looks like damage is never ticked for the visitor.
        ticked=_ticked(visit)
        if status == 400
        else {one.view.id for one in changes if not (error or one.is_invalid or one.good)},
        shown=fingerprint([one.view.shown for one in changes]),
        error_text=error_text,
        reason=decisions.reason_in(visit),
        longest=MAX_REASON,
    )


def accept_selection(visit: Visit) -> Response:
    """Queue one job that accepts the changes that were reviewed and ticked."""
    changes, ticked = _changes(visit), _ticked(visit)
    try:
        visit.require_shown([one.view.shown for one in changes])
        reason = checked_reason(decisions.reason_in(visit))
        chosen = {
            view.id: decisions.acceptance(
                view, copy.row.place, copy.check.verdict.digest, reason, is_invalid
            )
            for view, copy, _, is_invalid in changes
            if view.id in ticked and copy and copy.check
        }
        if not chosen:
            raise UsageError("No change is ticked.", "Tick those that were meant.")
    except UsageError as error:
        return review_selection(visit, error)
    return start_job(visit, "accept-several", {"ids": [*chosen], "decisions": [*chosen.values()]})


def _selected(visit: Visit) -> list[str]:
    ids = sorted({value for name, value in visit.fields if name == "id"})
    if not ids:
        raise UsageError("No package is selected.", "Tick one or more in the list.")
    if len(ids) > _MOST_SELECTED:
        raise UsageError(f"More than {_MOST_SELECTED} packages are selected.", "Select fewer.")
    return ids


def _ticked(visit: Visit) -> set[str]:
    return {value for name, value in visit.fields if name == "accept"}


def _changes(visit: Visit) -> list[Change]:
    return list(map(_change, views_to_decide(visit, _selected(visit))))


def _change(view: PackageView) -> Change:
    changed = [copy for copy in view.copies if copy.is_changed]
    if not view.package or not changed:
        return Change(view, why_not="Its latest audit shows no change to accept.")
    if any(copy.earlier_version for copy in changed):
        return Change(view, why_not="A copy holds an earlier version. Decide on its own page.")
    if len({copy.check.verdict.digest for copy in changed if copy.check}) > 1:
        return Change(view, why_not="Its copies changed in different ways. Choose on its own page.")
    return Change(view, changed[0], "", decisions.validity_of(view, changed[0]) == "invalid")


VIEWS = [
    View("POST", "/selection/audit", audit_selection, Needs.ADMINISTRATOR),
    View("POST", "/selection/repair", repair_selection, Needs.ADMINISTRATOR),
    View("POST", "/selection/review", review_selection, Needs.ADMINISTRATOR),
    View("POST", "/selection/accept", accept_selection, Needs.ADMINISTRATOR),
]
