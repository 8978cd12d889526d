"""Start jobs, and follow them."""

import threading

from starlette.responses import Response

from icat_admin.web.pages import words
from icat_admin.web.pages.visit import Needs, View, Visit, go_to
from icat_plugin.jobs.kind import SCHEDULE
from icat_plugin.jobs.presence import has_worker
from icat_plugin.jobs.table import UNFINISHED, Jobs, encode_arguments
from tasks.alerts.announce import job_faults
from tasks.engine.queueing import enqueue, retry

_MOST_LISTED = 50
_starting = threading.Lock()


def list_jobs(visit: Visit) -> Response:
    """The page of jobs: under way, failed and finished."""
    jobs = Jobs(visit.home)
    return visit.page(
        "jobs.html",
        under_way=[
            *jobs.recent(["running"], limit=_MOST_LISTED),
            *jobs.recent(["queued"], limit=_MOST_LISTED),
        ],
        failed=jobs.recent(["failed"], limit=_MOST_LISTED),
        finished=jobs.recent(["done", "cancelled"], limit=_MOST_LISTED),
        counts=jobs.counts(),
        alerts=[fault.text for fault in job_faults(visit.home)],
        most=_MOST_LISTED,
        has_worker=has_worker(visit.home),
    )


def show_job(visit: Visit) -> Response:
    """The page of one job, with its progress or its result."""
    job = Jobs(visit.home).get(visit.number("id"))
    return visit.page(
        "job.html", job=job, is_live=job.state in UNFINISHED, has_worker=has_worker(visit.home)
    )


def cancel_job(visit: Visit) -> Response:
    """Cancel a job, and go back to the list."""
    Jobs(visit.home).cancel(visit.number("id"))
    return go_to("/jobs")


def retry_job(visit: Visit) -> Response:
    """Queue a failed job again.

    A decision is not repeated in another person's name, nor a recovery without a plan.
    """
    job = Jobs(visit.home).get(visit.number("id"))
    if job.kind == "recover":
        return go_to("/recovery")
    if job.kind in ("accept", "withdraw"):
        return go_to("/package", id=job.arguments["ids"][0])
    return go_to("/job", id=retry(visit.home, job.id).id)


def audit_now(visit: Visit) -> Response:
    """Queue an audit of one package, of all, or of those that are due."""
    if "id" in visit.query:
        return start_job(visit, "audit", {"ids": [visit.query["id"]]})
    return start_job(visit, "audit", {"all": True} if "all" in visit.query else {})


def seal_now(visit: Visit) -> Response:
    """Queue a seal."""
    return start_job(visit, "seal", {})


def verify_now(visit: Visit) -> Response:
    """Queue a deep verify of the catalog."""
    return start_job(visit, "deep-verify", {})


def start_job(visit: Visit, kind: str, arguments: dict[str, object]) -> Response:
    """Queue a job in the visitor's name, and go to its page.

    If someone has asked for the same work and it is still under way, go to that job instead.
    """
    with _starting:
        for job in Jobs(visit.home).recent(UNFINISHED, kind, encode_arguments(arguments)):
            if job.asked_by != SCHEDULE and not job.is_cancelling:
                return go_to("/job", id=job.id, joined=1)
        job = enqueue(visit.home, kind, arguments, asked_by=visit.visitor.name)
    visit.record(f"Asked for: {words.job_title(kind)}", job.id)
    return go_to("/job", id=job.id)


VIEWS = [
    View("GET", "/jobs", list_jobs, Needs.LOGIN),
    View("GET", "/job", show_job, Needs.LOGIN),
    View("POST", "/job/cancel", cancel_job, Needs.ADMINISTRATOR),
    View("POST", "/job/retry", retry_job, Needs.ADMINISTRATOR),
    View("POST", "/audit", audit_now, Needs.ADMINISTRATOR),
    View("POST", "/seal", seal_now, Needs.ADMINISTRATOR),
    View("POST", "/verify", verify_now, Needs.ADMINISTRATOR),
]
