"""The guided recovery: ask the peers, read what will happen, and only then start."""

import time

from starlette.responses import Response

from icat_admin.web.pages.actions.jobs import STARTING, recovery_after, start_job
from icat_admin.web.pages.facts import page_facts
from icat_admin.web.pages.visit import Needs, View, Visit, go_to
from icat_plugin.base.errors import UsageError
from icat_plugin.base.times import HOUR
from icat_plugin.jobs.table import Jobs
from tasks.alerts.look import Look

_PLAN_LASTS_SECONDS = HOUR


def guide(visit: Visit) -> Response:
    """The page that explains recovery, and says whether the catalog seems to need it."""
    with Look(visit.home) as look:
        facts = page_facts(look)
    return visit.page("recovery.html", facts=facts, catalog=facts.catalog)


def plan(visit: Visit) -> Response:
    """Queue a job that works out what a recovery would do."""
    return start_job(visit, "plan-recovery", {})


def start(visit: Visit) -> Response:
    """Queue a recovery, if a recent plan found that one is needed. A plan serves once."""
    planning = Jobs(visit.home).get(visit.number("plan"))
    planned = planning.result or {}
    is_recent = time.time() - (planning.finished or 0) < _PLAN_LASTS_SECONDS
    if planning.kind != "plan-recovery" or not planned.get("is_needed") or not is_recent:
        raise UsageError(
            "That plan is out of date, or calls for no recovery.",
            "Nothing was changed. Open Recovery and ask the peers again.",
        )
    accept_loss = "accept_loss" in visit.form
    if planned["loss"] and not accept_loss:
        raise UsageError(
            "This recovery gives up snapshots, and you have not agreed to that.",
            "Nothing was changed. Go back and read the plan.",
        )
    with STARTING:
        if recovery := recovery_after(visit, planning):
            return go_to("/job", id=recovery.id, joined=1)
        arguments = {"accept_loss": accept_loss, "is_planned": True, "loss": planned["loss"]}
        return start_job(visit, "recover", arguments)


VIEWS = [
    View("GET", "/recovery", guide, Needs.LOGIN),
    View("POST", "/recovery/plan", plan, Needs.ADMINISTRATOR),
    View("POST", "/recovery/start", start, Needs.ADMINISTRATOR),
]
