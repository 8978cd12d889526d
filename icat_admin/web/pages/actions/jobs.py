"""Start jobs, follow them, and cancel, retry or dismiss them."""

import threading
import time

from starlette.responses import Response

from icat_admin.web.pages import words
from icat_admin.web.pages.actions.repairing import repairs_of
from icat_admin.web.pages.forms import fingerprint
from icat_admin.web.pages.visit import Needs, OutdatedError, View, Visit, go_to
from icat_plugin.base.errors import NotFoundError
from icat_plugin.base.text import counted
from icat_plugin.jobs.actions import recent_actions
from icat_plugin.jobs.kind import SCHEDULE
from icat_plugin.jobs.presence import has_worker
from icat_plugin.jobs.table import UNFINISHED, Job, Jobs, encode_arguments
from tasks.alerts.announce import dismiss_fault, job_faults
from tasks.engine.queueing import enqueue, retry

_MOST_LISTED = 50
# Held from the look for a job that is under way until one is queued.
STARTING = threading.RLock()


def list_jobs(visit: Visit) -> Response:
    """The page of jobs: under way, failed and finished."""
    jobs = Jobs(visit.home)
    running = list(map(jobs.probed, jobs.recent(["running"], limit=_MOST_LISTED)))
    failed = jobs.recent(["failed"], limit=_MOST_LISTED)
    listed = {job.alert_key for job in failed}
    return visit.page(
        "jobs.html",
        under_way=[*running, *jobs.recent(["queued"], limit=_MOST_LISTED)],
        interrupted=sum(job.is_abandoned for job in running),
        failed=failed,
        finished=jobs.recent(["done", "cancelled"], limit=_MOST_LISTED),
        counts=jobs.counts(),
        alerts=[fault for fault in job_faults(visit.home) if fault.key not in listed],
        repairs=repairs_of(visit.home).recent(),
        most=_MOST_LISTED,
        has_worker=has_worker(visit.home),
        shown_of=_shown,
    )


def list_actions(visit: Visit) -> Response:
    """The page that says who did what."""
    skip = visit.number("skip")
    actions = recent_actions(visit.home, limit=_MOST_LISTED + 1, skip=skip)
    older = skip + _MOST_LISTED if len(actions) > _MOST_LISTED else None
    return visit.page("actions.html", actions=actions[:_MOST_LISTED], skip=skip, older=older)


def show_job(visit: Visit) -> Response:
    """The page of one job, with its progress or its result."""
    jobs, number = Jobs(visit.home), visit.number("id")
    job = _find(visit)
    actions = recent_actions(visit.home, number)[::-1]
    if not job:
        return visit.page("job_forgotten.html", number=number, actions=actions)
    return visit.page(
        "job.html",
        job=jobs.probed(job),
        is_live=job.state in UNFINISHED,
        is_joined="joined" in visit.query,
        recovery=recovery_after(visit, job) if job.kind == "plan-recovery" else None,
        actions=actions,
        has_worker=has_worker(visit.home),
        shown_of=_shown,
    )


def cancel_job(visit: Visit) -> Response:
    """Cancel a job or dismiss its failure, if it still stands as it was shown."""
    if not (job := _find(visit)):
        return go_to("/job", id=visit.number("id"))
    Jobs(visit.home).cancel(job.id, visit.visitor.name, lambda now: _require_shown(visit, now))
    return go_to("/jobs") if job.state == "failed" else go_to("/job", id=job.id)


def retry_job(visit: Visit) -> Response:
    """Queue a failed or cancelled job again.

    A decision is not repeated in another person's name, nor a recovery without a plan.
    """
    with STARTING:
        if not (job := _find(visit)):
            return go_to("/job", id=visit.number("id"))
        if page := words.page_to_start_anew(job):
            return go_to(page[0], **page[1])
        if job.state != "queued" and (twin := _under_way(visit, job.kind, job.key)):
            return go_to("/job", id=twin.id, joined=1)
        retry(visit.home, job.id, visit.visitor.name, lambda now: _require_shown(visit, now))
    return go_to("/job", id=job.id)


def dismiss_alert(visit: Visit) -> Response:
    """Close the open alert that was shown. One that was raised anew since is another."""
    for fault in job_faults(visit.home):
        is_meant = fingerprint(fault) == visit.form.get("shown")
        if is_meant and dismiss_fault(visit.home, fault):
            return visit.done(f"Dismissed the alert: {fault.headline}", "/jobs")
    raise OutdatedError("That alert is closed already, or has changed.", "Nothing was done.")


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
    with STARTING:
        if twin := _under_way(visit, kind, encode_arguments(arguments)):
            return go_to("/job", id=twin.id, joined=1)
        job = enqueue(visit.home, kind, arguments, asked_by=visit.visitor.name)
    ids = job.arguments.get("ids", ())
    about = f" · {ids[0] if len(ids) == 1 else counted(len(ids), 'package')}" if ids else ""
    visit.record(f"Asked for: {words.job_title(kind)}{about}", job.id)
    return go_to("/job", id=job.id)


def recovery_after(visit: Visit, plan: Job) -> Job | None:
    """The recovery that has overtaken a plan, if any has."""
    for job in Jobs(visit.home).recent(kind="recover"):
        is_later = (job.finished or 0) > (plan.started or plan.created)
        if job.state in UNFINISHED or (is_later and job.state != "cancelled"):
            return job
    return None


def _find(visit: Visit) -> Job | None:
    """The job that the address names, or None if there was one and it is forgotten."""
    jobs, number = Jobs(visit.home), visit.number("id")
    try:
        return jobs.get(number)
    except NotFoundError as error:
        if jobs.has_issued(number):
            return None
        raise NotFoundError(error.message, "The Jobs page lists them.") from None


def _under_way(visit: Visit, kind: str, key: str) -> Job | None:
    """Not a job that waits for a later time, which asking again hastens, nor a scheduled one."""
    for job in Jobs(visit.home).recent(UNFINISHED, kind, key):
        is_put_off = job.state == "queued" and (job.not_before or 0) > time.time()
        if job.asked_by != SCHEDULE and not job.is_cancelling and not is_put_off:
            return job
    return None


def _shown(job: Job) -> tuple[object, ...]:
    """What a job's buttons rest on. That it has started since changes nothing about them."""
    return job.id, job.retries, job.state in UNFINISHED or job.state, job.is_cancelling


def _require_shown(visit: Visit, job: Job) -> None:
    visit.require_shown(_shown(job))


VIEWS = [
    View("GET", "/jobs", list_jobs, Needs.LOGIN),
    View("GET", "/job", show_job, Needs.LOGIN),
    View("GET", "/actions", list_actions, Needs.LOGIN),
    View("POST", "/job/cancel", cancel_job, Needs.ADMINISTRATOR),
    View("POST", "/job/retry", retry_job, Needs.ADMINISTRATOR),
    View("POST", "/alert/dismiss", dismiss_alert, Needs.ADMINISTRATOR),
    View("POST", "/audit", audit_now, Needs.ADMINISTRATOR),
    View("POST", "/seal", seal_now, Needs.ADMINISTRATOR),
    View("POST", "/verify", verify_now, Needs.ADMINISTRATOR),
]
