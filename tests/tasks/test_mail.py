"""Mail reaches every reader, or someone is told who was missed."""

import pytest

from icat_admin.checks.alerts import send_tests
from icat_plugin.base.errors import UsageError
from tasks.alerts.announce import DELIVERY, raise_alert
from tasks.engine.queueing import retry
from tasks.settings import check_settings
from tests.support.mail import Mailbox
from tests.support.servers import run_jobs

ANN, BOB, CY = "ann@example.org", "bob@example.net", "cy@example.com"


def delivery(site):
    (job,) = site.jobs.recent(kind=DELIVERY)
    return job


def alert(site):
    raise_alert(site.home, "disk", "The disk is full")
    run_jobs(site.home)
    return delivery(site)


def again(site):
    retry(site.home, delivery(site).id)
    run_jobs(site.home)
    return delivery(site)


@pytest.fixture
def three_readers(mailbox, settings):
    settings(ICAT_ALERTS_TO=f"{ANN},{BOB},{CY}", ICAT_JOBS_RETRY_AFTER="1h")
    return mailbox


def test_only_those_refused_for_now_are_tried_again(site, three_readers):
    three_readers.refused = {BOB: "450 Greylisted", CY: "452 Mailbox full"}
    job = alert(site)
    assert job.state == "queued"
    assert f"{BOB} for now (450 Greylisted)" in job.error
    del three_readers.refused[BOB]
    assert again(site).state == "queued"
    del three_readers.refused[CY]
    assert again(site).state == "done"
    assert three_readers.readers == [ANN, BOB, CY]
    assert len({mail["Message-ID"] for mail in three_readers.messages}) == 1


def test_a_reader_refused_for_good_fails_the_job_once_the_rest_have_it(site, three_readers):
    three_readers.refused = {BOB: "550 No such user", CY: "450 Greylisted"}
    assert alert(site).state == "queued"
    del three_readers.refused[CY]
    job = again(site)
    assert job.state == "failed"
    assert f"{BOB} for good (550 No such user)" in job.error
    assert three_readers.readers == [ANN, CY]


@pytest.mark.parametrize(
    "refused", [dict.fromkeys([ANN, BOB, CY], "550 Relaying denied"), {BOB: "421 Closing"}]
)
def test_a_message_that_nobody_got_waits_for_everyone(site, three_readers, refused):
    three_readers.refused = refused
    job = alert(site)
    assert (job.state, three_readers.readers) == ("queued", [])
    assert "Nobody got it" in job.error
    three_readers.refused = {}
    assert again(site).state == "done"
    assert three_readers.readers == [ANN, BOB, CY]


@pytest.mark.parametrize("answer", ["450 Greylisted", "550 No such user"])
def test_the_doctors_test_names_a_reader_who_was_missed(site, three_readers, answer):
    three_readers.refused = {BOB: answer}
    (finding,) = send_tests(site.home)
    assert f"refused {BOB}" in repr(finding)
    assert "went out" not in repr(finding)


@pytest.mark.parametrize(
    "typed",
    [
        f"{ANN}; {BOB}",
        f"{ANN} {BOB};",
        f"{ANN}, mailto:{BOB}, {ANN}",
        f'"Ödön, Ann" <{ANN}>; Bob <{BOB}>',
        f"Keepers: {ANN} (Ann), {BOB};",
    ],
)
def test_a_list_reaches_everyone_however_it_is_typed(site, mailbox, settings, typed):
    settings(ICAT_ALERTS_TO=typed)
    assert alert(site).state == "done"
    assert mailbox.readers == [ANN, BOB]
    assert [one.addr_spec for one in mailbox.messages[0]["To"].addresses] == [ANN, BOB]


@pytest.mark.parametrize("typed", [f"{ANN}; bob", f"{ANN}{BOB}", f"Ann <{ANN}", f"{ANN}/{BOB}"])
def test_a_list_that_is_not_understood_is_an_error(site, settings, typed):
    settings(ICAT_ALERTS_TO=typed)
    with pytest.raises(UsageError, match="not an e-mail address"):
        check_settings(site.home)


@pytest.mark.parametrize("takes_utf8", [True, False])
def test_an_address_that_is_not_ascii_holds_up_no_other(site, settings, takes_utf8):
    with Mailbox(enable_SMTPUTF8=takes_utf8) as box:
        settings(box.env, ICAT_ALERTS_TO="ann@bücher.example,zoë@example.org")
        job = alert(site)
    assert box.readers == ["ann@xn--bcher-kva.example", *["zoë@example.org"] * takes_utf8]
    assert ("zoë@example.org for good" in job.error) != takes_utf8


@pytest.mark.parametrize("lacking", ["PLAIN", "LOGIN"])
def test_a_password_may_have_any_letter_and_is_never_shown(site, settings, lacking):
    with Mailbox(password="Bär€", auth_exclude_mechanism=[lacking]) as box:
        settings(box.env, ICAT_ALERTS_SMTP_PASSWORD="Bär")
        error = alert(site).error
        assert "alerts.smtp_password" in error
        assert "ä" not in error
        assert "xe4" not in error
        settings(box.env)
        assert again(site).state == "done"
    assert len(box.messages) == 1
