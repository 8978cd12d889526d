import pytest

from bagit_hooks.audit_log.log import AuditLog
from icat_plugin.jobs.kind import Queue
from icat_plugin.jobs.table import Jobs
from tasks.engine.queueing import enqueue
from tasks.engine.runner import Runner
from tests.icat_admin.web.site import Site
from tests.support.servers import run_jobs


@pytest.mark.parametrize(("ending", "reads_again"), [("killed", False), ("failed", True)])
def test_an_audit_goes_on_after_a_restart_and_still_reports_damage(tmp_path, ending, reads_again):
    site = Site(tmp_path)
    site.register("letters")
    (site.register("maps") / "data/letter.txt").write_text("Rot.")
    jobs, job = Jobs(site.home), enqueue(site.home, "audit", {"all": True}, asked_by="ann")
    started = jobs.claim(Queue.BULK, "bulk-0")
    site.audit()
    site.register("unread")
    assert jobs.probed(started).is_abandoned
    if ending == "killed":
        Runner(site.home).reclaim(Queue.BULK)
    else:
        jobs.fail(started, "The catalog was damaged.")
        jobs.retry(job.id, "ann")
    run_jobs(site.home)
    result = jobs.get(job.id).result
    assert (result["result"], result["totals"]) == ("damaged", {"ok": 2, "damaged": 1})
    with AuditLog(site.home) as audit_log:
        assert len(list(audit_log.checks(id="letters"))) == 1 + reads_again
        assert len(list(audit_log.checks(id="unread"))) == 1
