import time

from icat_plugin.jobs.table import Jobs
from icat_plugin.origin import Origin
from tasks.alerts.announce import job_faults


def plan_of(marta):
    return marta.outcome(marta.press(marta.get("/recovery"), "Ask the peers"))


def test_a_sound_catalog_is_left_alone(site, network):
    marta = site.person()
    plan = plan_of(marta)
    assert "No recovery is needed" in plan.text
    key = dict(plan.document.forms[0].form_values())
    assert marta.send("POST", "/recovery/start?plan=1", data=key).status == 400
    assert not Jobs(site.home).recent(kind="recover")


def test_silent_peers_give_no_plan(site, network):
    network.lose_catalog()
    with network.without("anna"):
        plan = plan_of(site.person())
    assert "Inconclusive" in plan.text
    assert "Start the recovery" not in plan.text


def test_reports_wait_for_the_recovery_and_an_audit_is_offered_after_it(site, network):
    network.lose_catalog()
    marta = site.person()
    assert "Download the report" not in marta.get("/reports").text
    done = marta.outcome(marta.press(plan_of(marta), "Start the recovery"))
    assert "Intact: 2" in marta.outcome(marta.press(done, "Audit everything")).text
    assert "Download the report" in marta.get("/reports").text


def test_an_old_plan_starts_nothing(site, network, monkeypatch):
    network.lose_catalog()
    marta = site.person()
    plan, later = plan_of(marta), time.time() + 7200
    monkeypatch.setattr(time, "time", lambda: later)
    assert "out of date" in marta.press(plan, "Start the recovery").text


def lose_the_newest_snapshot(site, network, spoil):
    kept = set(network.peers["anna"].path.glob("**/changes/*"))
    site.register("unpreserved")
    [newest] = set(network.peers["anna"].path.glob("**/changes/*")) - kept
    spoil(newest)
    network.lose_catalog()


def test_a_loss_is_announced_and_needs_its_own_consent(site, network):
    lose_the_newest_snapshot(site, network, lambda file: file.unlink())
    marta = site.person()
    plan = plan_of(marta)
    assert "Give up everything recorded from snapshot" in plan.text
    assert marta.press(plan, "Start the recovery").status == 400
    assert not site.home.catalog.exists()
    done = marta.outcome(marta.press(plan, "Start the recovery", accept_loss="on"))
    assert "The catalog is recovered" in done.text
    with Origin.open(site.home) as origin:
        assert origin.pad.history.void_ranges()
    assert "was declared lost" in marta.get("/").text


def test_a_loss_that_the_plan_did_not_foresee_stops_the_recovery(site, network):
    lose_the_newest_snapshot(site, network, lambda file: file.write_bytes(file.read_bytes()[::-1]))
    marta = site.person()
    failed = marta.outcome(marta.press(plan_of(marta), "Start the recovery"))
    assert "It did not succeed" in failed.text
    assert not site.home.catalog.exists()
    assert marta.follow(failed, "Plan it again").path == "/recovery"
    assert "--accept-loss" not in failed.text
    assert "jobs retry" not in str(job_faults(site.home))
    done = marta.outcome(marta.press(plan_of(marta), "Start the recovery", accept_loss="on"))
    assert "Gave up snapshot" in done.text
    assert (Jobs(site.home).counts()["failed"], job_faults(site.home)) == (0, [])
    assert "has been mended since" in marta.get(failed.response.url).text
