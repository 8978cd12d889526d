"""Whatever does something, in Chromium, with double clicks and two administrators.

The tests share one site, whose server has no worker, so that each says when its jobs run.
"""

import re
import shutil
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.operations.audit import AuditRequest, audit
from bagit_hooks.packages.holdings import Holdings
from icat_admin.web.logins import add_login
from icat_plugin.base.home import Home
from icat_plugin.jobs.kind import SCHEDULE, Queue
from icat_plugin.jobs.table import Jobs
from icat_plugin.origin import Origin
from icat_plugin.peers.serving.origins import served_origins
from tasks.alerts.announce import job_faults
from tasks.engine.queueing import enqueue, queue_registration
from tests.icat_admin.web.site import HOSTILE_NAMES, PASSWORD, Site
from tests.icat_admin.web.test_browser import FIND_FLAWS, FLAGS, PATIENCE, UNSCHEDULED
from tests.support.bags import bag_called, make_bag, payload, random_bytes, write_bag
from tests.support.servers import Server, Worker, run_jobs, running, wait_for
from tests.support.sites import enrol

SCRIPT = HOSTILE_NAMES[0]
# The first click of two, whose answer the browser never shows.
SEND_UNSEEN = """button => fetch(button.form.action,
    {method: "POST", body: new URLSearchParams(new FormData(button.form)), redirect: "manual"}
).then(reply => reply.type)"""
# A live page might otherwise redraw the button, or take it away, just before it is used.
HOLD_STILL = "() => { window.replaceContent = () => {}; }"


class Archive(Site):
    """Two stores that allow repairs, a slow one that does not, and a peer."""

    def __init__(self, folder):
        super().__init__(folder)
        self.mirror, self.vault = folder / "mirror", folder / "vault"
        # The watch would queue a message in the midst of whichever test was running.
        self.server = Server(self.home, "--no-worker", env=UNSCHEDULED | {"ICAT_SCHEDULE_WATCH": 0})
        self.peer = Server(folder / "library", "--no-worker", env=UNSCHEDULED)
        self.jobs = Jobs(self.home)
        enrol(self.home, {self.peer.home: (self.peer.url, "preserver")})
        self.configure()

    def configure(self, vault=""):
        stores = {self.store: "repair = true", self.mirror: "repair = true", self.vault: vault}
        # A peer that answers late would add warnings to the jobs' pages.
        lines = ["[copies]", "minimum = 2", "[peers]", 'timeout = "2m"']
        for path, more in stores.items():
            path.mkdir(exist_ok=True)
            lines += ["[[stores]]", f'name = "{path.name}"', f'path = "{path}"', more]
        self.home.settings_file.write_text("\n".join(lines))

    def two_copies(self, name, *more_files):
        tree = bag_called(name, payload("letter.txt", *more_files))
        return [self.register(name, tree, folder) for folder in (self.store, self.mirror)]

    def check(self, *ids):
        audit(self.home, AuditRequest(ids), who="ann")

    def events(self, name):
        with Origin.open(self.home) as origin:
            return Holdings(origin).get(name).events


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    archive = Archive(tmp_path_factory.mktemp("archive"))
    for name in ("Marta", "Jonas"):
        add_login(archive.home, name, "administrator", PASSWORD)
    with running(archive.server, archive.peer):
        archive.register("first")
        yield archive
        assert "Traceback" not in archive.server.log


@pytest.fixture(scope="module")
def pages(archive):
    """Marta has a desktop. Jonas has a phone."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "chromium is not installed; `make test` installs it."
    expect.set_options(timeout=PATIENCE)
    with ExitStack() as stack:
        playwright = stack.enter_context(sync_playwright())
        browser = playwright.chromium.launch(executable_path=program, args=FLAGS)
        troubles = []

        def open_as(name, **options):
            page = browser.new_page(base_url=archive.server.url, **options)
            page.set_default_timeout(PATIENCE)
            page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
            page.on("pageerror", troubles.append)
            page.goto("/login?next=/jobs")
            log_in(page, name)
            return page

        yield open_as("Marta"), open_as("Jonas", viewport={"width": 360, "height": 700}), open_as
        assert troubles == []


@pytest.fixture
def marta(pages):
    return pages[0]


@pytest.fixture
def jonas(pages):
    return pages[1]


def log_in(page, name):
    page.get_by_label("Name").fill(name)
    page.get_by_label("Password").fill(PASSWORD)
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Log out")).to_be_visible()


def control(page, name):
    main, exactly = page.get_by_role("main"), re.compile(f"^{re.escape(name)}")
    return (
        main.get_by_role("button", name=exactly).or_(main.get_by_role("link", name=exactly)).first
    )


def press(page, name):
    """By keyboard."""
    page.evaluate(HOLD_STILL)
    with page.expect_navigation():
        control(page, name).press("Enter")


def double_click(page, name, between=None):
    """The second click is a single one, since a third could land on the next page's button."""
    page.evaluate(HOLD_STILL)
    button = control(page, name)
    assert button.evaluate(SEND_UNSEEN) == "opaqueredirect"
    if between:
        between()
    with page.expect_navigation():
        button.click()


def shows(page, text):
    expect(page.get_by_role("main")).to_contain_text(text)
    assert page.evaluate(FIND_FLAWS) == [], page.url
    said = page.get_by_role("main").text_content()
    assert not re.search(r" --[a-z]", said)
    assert len(re.findall(r"\d:[0-9a-f]{64}", said)) <= 1


def finish(archive, page, text):
    run_jobs(archive.home)
    page.reload()
    shows(page, text)


def rot(bag, name="letter.txt"):
    (bag / "data" / name).write_text("Rot.")


def copy_row(page, store):
    return page.locator("#copies tr", has=page.locator("strong", has_text=store))


def select(page, search):
    page.goto(f"/packages?search={search}")
    page.get_by_label("Select all on this page").check()


def test_a_double_click_and_a_colleague_start_one_audit(archive, marta, jonas):
    archive.two_copies("deeds")
    for page in (marta, jonas):
        page.goto("/package?id=deeds")
    double_click(marta, "Audit now", between=lambda: run_jobs(archive.home))
    shows(marta, "Intact: 2")
    assert len(archive.jobs.recent(kind="audit")) == 1

    marta.goto("/package?id=deeds")
    press(marta, "Audit now")
    press(jonas, "Audit now")
    shows(jonas, "Marta had asked for this already")
    assert len(archive.jobs.recent(kind="audit")) == 2
    finish(archive, jonas, "No damage was found")


def test_a_stale_dismiss_leaves_a_colleagues_retry_alone(archive, marta, jonas):
    job = enqueue(archive.home, "audit", {"ids": ["unknown"]}, asked_by=SCHEDULE)
    run_jobs(archive.home)
    for page in (marta, jonas):
        page.goto(f"/job?id={job.id}")
    double_click(jonas, "Try again")
    press(marta, "Dismiss")
    shows(marta, "That page was out of date")
    assert archive.jobs.get(job.id).state == "queued"
    press(marta, "Look at the page again")
    shows(marta, "Jonas · Tried the job again")
    finish(archive, marta, "It did not succeed")
    double_click(marta, "Dismiss")
    assert (archive.jobs.get(job.id).state, job_faults(archive.home)) == ("cancelled", [])
    press(marta, "Who did what")
    shows(marta, f"Dismissed the failure (job {job.id}) Marta")
    assert marta.get_by_text("Tried the job again").count() == 1


def test_a_scheduled_job_can_be_followed_to_its_end(archive, marta):
    enqueue(archive.home, "seal", asked_by=SCHEDULE)
    run_jobs(archive.home)
    failed = enqueue(archive.home, "seal", asked_by=SCHEDULE)
    archive.jobs.fail(archive.jobs.claim(Queue.SEALS, "test"), "The disk was full.")
    marta.goto(f"/job?id={failed.id}")
    press(marta, "Try again")
    finish(archive, marta, "The catalog is sealed")

    routine = enqueue(archive.home, "seal", asked_by=SCHEDULE)
    marta.goto(f"/job?id={routine.id}")
    run_jobs(archive.home)
    shows(marta, f"Job {routine.id} is over")


def test_a_live_page_outlasts_an_answer_that_fails(archive, marta):
    job = enqueue(archive.home, "seal", asked_by="Marta")
    marta.goto(f"/job?id={job.id}")
    marta.route(marta.url, lambda one: one.fulfill(status=503, body="<main>Not now</main>"))
    expect(marta.locator("#offline")).to_be_visible()
    marta.unroute(marta.url)
    run_jobs(archive.home)
    shows(marta, "The catalog is sealed")
    expect(marta.locator("#offline")).to_be_hidden()


def test_an_audit_whose_worker_died_says_so_and_goes_on_where_it_was(archive, marta, request):
    request.addfinalizer(archive.configure)
    archive.register("reel-notes")
    archive.register("reel", make_bag({"data/reel": random_bytes(20_000_000)}), archive.vault)
    archive.configure(vault='rate = "20 kB"')
    select(marta, "reel")
    press(marta, "Audit")
    with Worker(archive.home, "--queue=bulk") as worker, AuditLog(archive.home) as audit_log:
        [passed] = wait_for(lambda: audit_log.latest("reel-notes"), "the first result", 120)
        shows(marta, "Working on it")
        worker.kill()
    shows(marta, "Its worker has stopped")
    marta.goto("/jobs")
    shows(marta, "0 running, 1 interrupted")
    archive.configure()
    press(marta, "Cancel")
    shows(marta, "It was cancelled")
    double_click(marta, "Resume")
    finish(archive, marta, "did not read again the 1 copy")
    shows(marta, "Intact: 2")
    with AuditLog(archive.home) as audit_log:
        assert audit_log.latest("reel-notes") == [passed]


def test_the_alert_for_a_refused_bag_is_dismissed_once(archive, marta, jonas, tmp_path):
    def deliver():
        queue_registration(archive.home, [tmp_path / "delivery"], None, "ann")
        run_jobs(archive.home)

    rot(write_bag(tmp_path / "delivery", "<i>torn"))
    deliver()
    jonas.route(
        "**/jobs",
        lambda one: one.continue_() if one.request.is_navigation_request() else one.abort(),
    )
    for page in (marta, jonas):
        page.goto("/jobs")
        shows(page, "<i>torn was refused")
    double_click(marta, "Dismiss")
    assert job_faults(archive.home) == []
    deliver()
    press(jonas, "Dismiss")  # His page has had no connection, and shows the earlier alert.
    shows(jonas, "That alert is closed already")
    jonas.unroute("**/jobs")
    press(jonas, "Look at the page again")
    press(jonas, "Dismiss")
    assert job_faults(archive.home) == []


def test_a_repair_is_planned_confirmed_once_and_recorded(archive, marta, jonas):
    bag, spare = archive.two_copies("charters", SCRIPT)
    rot(bag, SCRIPT)
    archive.check("charters")
    marta.goto("/package?id=charters")
    shows(marta, "It has 1 good copy, and the policy asks for 2.")
    expect(copy_row(marta, "mirror")).to_contain_text("Yes")
    expect(copy_row(marta, "store")).to_contain_text("Damaged")
    double_click(marta, "Plan a repair")
    shows(marta, "Carry out this plan?")
    shows(marta, f"data/{SCRIPT} ReplaceFrom {spare}")
    assert (bag / "data" / SCRIPT).read_text() == "Rot."

    jonas.goto(marta.url)
    marta.get_by_label("Reason").fill(SCRIPT)
    double_click(marta, "Repair 1 copy")
    press(jonas, "Repair 1 copy")
    shows(jonas, "Marta had started this already")
    shows(marta, "The old bytes are kept in")
    assert (bag / "data" / SCRIPT).read_bytes() == (spare / "data" / SCRIPT).read_bytes()
    [event] = [one for one in archive.events("charters") if one.kind == "repaired"]
    assert (event.who, event.reason.partition(". ")[0]) == ("Marta", SCRIPT)
    press(marta, "Go to the package")
    shows(marta, "It has 2 good copies")


def test_a_repair_leaves_a_copy_that_changed_after_its_plan(archive, marta):
    bag, _ = archive.two_copies("wills")
    rot(bag)
    archive.check("wills")
    marta.goto("/package?id=wills")
    press(marta, "Plan a repair")
    shows(marta, "Carry out this plan?")
    (bag / "data/letter.txt").write_text("Edited since.")
    press(marta, "Repair 1 copy")
    shows(marta, "changed since the plan was made")
    expect(marta.locator("[data-announce]")).to_have_text("Not repaired")
    assert (bag / "data/letter.txt").read_text() == "Edited since."


def test_accepting_rot_is_warned_of_and_the_good_copy_is_never_overwritten(archive, marta, jonas):
    bag, spare = archive.two_copies("ledgers")
    good = (spare / "data/letter.txt").read_bytes()
    rot(bag)
    archive.check("ledgers")
    for page in (marta, jonas):
        page.goto("/package?id=ledgers")
        press(page, "Accept this change")
        shows(page, f"An intact copy is at {spare}")
        page.get_by_label("Reason").fill("It looks fine")
        shows(page, "You must tick this to go on")
        page.get_by_label("no longer a valid bag").check()
    double_click(marta, "Accept the change")
    finish(archive, marta, "Keep any copy that still holds the earlier version")
    assert "icat repair" not in marta.get_by_role("main").text_content()
    press(jonas, "Accept the change")
    shows(jonas, "Somebody may have accepted")
    assert [one.who for one in archive.events("ledgers") if one.kind == "accepted"] == ["Marta"]

    press(marta, "Go to the package")
    shows(marta, "this may be the last good copy")
    assert control(marta, "Plan a repair").count() == 0
    select(marta, "ledgers")
    press(marta, "Repair")
    shows(marta, "a repair would undo that")
    shows(marta, "Unchanged, as found")
    assert control(marta, "Repair 1").count() == 0
    assert (spare / "data/letter.txt").read_bytes() == good


def test_a_bag_that_proves_invalid_leads_back_to_the_form_with_its_reason(archive, jonas):
    with (archive.register("index") / "bag-info.txt").open("a") as info:
        info.write("Contact-Name: Jonas\n")
    archive.check("index")
    jonas.goto("/package?id=index")
    press(jonas, "Accept this change")
    jonas.get_by_label("Reason").fill("Added a contact")
    press(jonas, "Accept the change")
    finish(archive, jonas, "can be accepted only as found")
    press(jonas, "Back to the form")
    expect(jonas.get_by_label("Reason")).to_have_value("Added a contact")
    jonas.get_by_label("no longer a valid bag").check()
    press(jonas, "Accept the change")
    finish(archive, jonas, "The change was accepted")


def test_two_administrators_cannot_each_withdraw_the_others_spare(archive, marta, jonas):
    bag, spare = archive.two_copies("rolls")
    for page, place in ((marta, bag), (jonas, spare)):
        page.goto(f"/package/withdraw?id=rolls&at={place}")
        page.get_by_label("Reason").fill("One is enough")
    double_click(marta, "Withdraw the copy")
    press(jonas, "Withdraw the copy")
    finish(archive, marta, "The withdrawal is on record")
    finish(archive, jonas, "Marta has changed this package's record")
    withdrawn = [one.old_place for one in archive.events("rolls") if one.kind == "withdrawn"]
    assert withdrawn == [str(bag)]


def test_a_stale_withdrawal_shows_the_last_good_copy_and_keeps_the_reason(archive, marta):
    bag, spare = archive.two_copies("plans")
    marta.goto(f"/package/withdraw?id=plans&at={spare}")
    marta.get_by_label("Reason").fill("Disk retired")
    rot(bag)
    archive.check("plans")
    press(marta, "Withdraw the copy")
    shows(marta, "This is the last good copy")
    expect(marta.get_by_label("Reason")).to_have_value("Disk retired")
    expect(marta.get_by_label("Withdraw the last good copy")).to_have_attribute("required", "")
    assert not archive.jobs.recent(["queued"], "withdraw")


def test_a_selection_is_audited_accepted_and_repaired_without_javascript(archive, pages):
    for name in ("box-1", "box-2", "box-3"):
        archive.register(name)
    for name in ("box-1", "box-2"):
        write_bag(archive.store, name, bag_called(name, payload("rescan.txt")))
    for name in ("box-4", "box-5"):
        rot(archive.two_copies(name)[0])
    page = pages[2]("Marta", java_script_enabled=False)

    def act(button):
        page.goto("/packages?search=box-")
        for box in page.get_by_label("Select box-").all():
            box.check()
        press(page, button)

    act("Audit")
    finish(archive, page, "Damaged: 4")
    act("Accept")
    shows(page, "box-3: Its latest audit shows no change")
    ticked = [box.is_checked() for box in page.get_by_role("checkbox").all()]
    assert ticked == [True, True, False, False]
    page.get_by_label("Reason").fill("Scanned again")
    press(page, "Accept the ticked changes")
    finish(archive, page, "The changes were accepted")
    for name in ("box-1", "box-2"):
        event = archive.events(name)[-1]
        assert (event.kind, event.who, event.reason) == ("accepted", "Marta", "Scanned again")

    act("Repair")
    wait_for(lambda: page.reload() and control(page, "Repair 2 copies").count(), "the plan")
    page.get_by_label("Reason").fill("Bad disk")
    press(page, "Repair 2 copies")
    wait_for(lambda: page.reload() and control(page, "Go to the").count(), "the repair")
    shows(page, "The old bytes are kept in")
    expect(page.locator("[data-announce]")).to_have_text("Repaired")
    assert all(archive.events(f"box-{n}")[-1].reason.startswith("Bad disk. ") for n in (4, 5))
    page.close()


def test_a_form_outlasts_its_session(archive, jonas):
    archive.register("loan")
    jonas.goto("/package/withdraw?id=loan")
    jonas.get_by_label("Reason").fill(f"Returned {SCRIPT}")
    jonas.context.clear_cookies()
    press(jonas, "Withdraw the package")
    shows(jonas, "Your form is kept")
    log_in(jonas, "Jonas")
    shows(jonas, f"Returned {SCRIPT}")
    assert not archive.jobs.recent(["queued"], "withdraw")
    double_click(jonas, "Send it now")
    finish(archive, jonas, "The withdrawal is on record")
    assert archive.events("loan")[-1].reason == f"Returned {SCRIPT}"


@pytest.mark.parametrize(("path", "status"), [("/nowhere", 404), ("/selection/review", 405)])
def test_an_unknown_address_gets_a_real_page(marta, path, status):
    assert marta.goto(path).status == status
    shows(marta, "There is no page at this address")
    expect(marta.get_by_role("navigation", name="Main")).to_be_visible()


def test_one_recovery_runs_and_closes_the_failures_that_it_mends(archive, marta, jonas):
    archive.register("last")
    run_jobs(archive.peer.home)
    assert not served_origins(Home(archive.peer.home))[0].lag
    shutil.rmtree(archive.home.catalog)
    enqueue(archive.home, "seal", asked_by=SCHEDULE)
    marta.goto("/recovery")
    double_click(marta, "Ask the peers")
    finish(archive, marta, "What will happen")
    assert archive.jobs.counts()["failed"] == 1
    jonas.goto(marta.url)
    double_click(marta, "Start the recovery", between=lambda: run_jobs(archive.home))
    shows(marta, "The catalog is recovered")
    press(jonas, "Start the recovery")
    shows(jonas, "Marta had asked for this already")
    assert len(archive.jobs.recent(kind="recover")) == 1
    marta.goto("/jobs")
    shows(marta, "0 failed")
