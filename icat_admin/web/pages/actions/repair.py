"""The pages of a repair: its plan, the confirmation and the result."""

import shlex
from collections.abc import Sequence
from dataclasses import replace

from starlette.responses import Response

from icat_admin.web.pages.actions.decisions import reason_in
from icat_admin.web.pages.actions.repairing import Repair, repairs_of
from icat_admin.web.pages.visit import Needs, View, Visit, go_to
from icat_plugin.base.errors import NotFoundError
from icat_plugin.base.text import counted

# The history keeps it together with an account of what was done.
_LONGEST_REASON = 500


def plan_one(visit: Visit) -> Response:
    """Start to plan the repair of the package in the address."""
    return start_plan(visit, [visit.query.get("id", "")])


def start_plan(visit: Visit, ids: Sequence[str]) -> Response:
    """Start to plan a repair, and go to its page."""
    repair, is_new = repairs_of(visit.home).plan(ids, visit.visitor.name)
    if not is_new:
        return go_to("/repair", name=repair.name, joined=1)
    return visit.done(f"Asked for a plan to repair {_subject(repair)}", "/repair", name=repair.name)


def show_repair(visit: Visit, status: int = 200, error_text: str = "") -> Response:
    """The page that follows a repair through its three steps."""
    repair = replace(_repair(visit))  # A copy, which its thread cannot change meanwhile.
    outcomes = iter(repair.report.copies if repair.report else ())
    packages = repair.report.plan.packages if repair.report else ()
    return visit.page(
        "repair.html",
        status,
        repair=repair,
        packages=[(one, [next(outcomes) for _ in one.copies]) for one in packages],
        is_joined="joined" in visit.query,
        command=_command,
        error_text=error_text,
        reason=reason_in(visit),
        longest=_LONGEST_REASON,
    )


def confirm(visit: Visit) -> Response:
    """Carry out the plan that was shown. It never changes, so its name says which that was."""
    repair, reason = _repair(visit), reason_in(visit)
    if len(reason) > _LONGEST_REASON:
        return show_repair(visit, 400, f"The reason is over {_LONGEST_REASON} characters long.")
    if not repairs_of(visit.home).confirm(repair, visit.visitor.name, reason):
        return go_to("/repair", name=repair.name, joined=1)
    return visit.done(f"Confirmed the repair of {_subject(repair)}", "/repair", name=repair.name)


def cancel(visit: Visit) -> Response:
    """Give up a repair that nobody has confirmed."""
    repair = _repair(visit)
    repairs_of(visit.home).cancel(repair)
    return visit.done(f"Cancelled the repair of {_subject(repair)}", "/repair", name=repair.name)


def _repair(visit: Visit) -> Repair:
    if repair := repairs_of(visit.home).find(visit.query.get("name", "")):
        return repair
    raise NotFoundError(
        "The server does not know that repair. It forgets them when it restarts.",
        "A finished repair is in the package's history. If the copy is still damaged, plan the "
        "repair again: that also finishes one that was cut short.",
    )


def _subject(repair: Repair) -> str:
    return repair.ids[0] if len(repair.ids) == 1 else counted(len(repair.ids), "package")


def _command(package_id: str) -> str:
    return f"icat repair {'-- ' * package_id.startswith('-')}{shlex.quote(package_id)}"


VIEWS = [
    View("GET", "/repair", show_repair, Needs.LOGIN),
    View("POST", "/repair/plan", plan_one, Needs.ADMINISTRATOR),
    View("POST", "/repair/confirm", confirm, Needs.ADMINISTRATOR),
    View("POST", "/repair/cancel", cancel, Needs.ADMINISTRATOR),
]
