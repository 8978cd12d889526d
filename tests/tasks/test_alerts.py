import pytest

from icat_plugin.base.errors import UsageError
from icat_plugin.jobs.database import writing
from tasks.alerts.announce import DELIVERY, clear_alert, known_faults, raise_alert, report_faults
from tasks.engine.queueing import retry
from tasks.settings import check_settings
from tests.support.mail import Mailbox
from tests.support.proxies import receiver
from tests.support.servers import run_jobs


@pytest.fixture
def webhook(settings):
    with receiver() as server:
        settings(ICAT_ALERTS_WEBHOOK_URL=f"http://127.0.0.1:{server.port}/s3cret")
        yield server


def undelivered(site):
    (job,) = site.jobs.recent(["queued"], kind=DELIVERY)
    return job


def test_a_fault_is_announced_once_until_it_is_cleared(site, mailbox):
    outcomes = [raise_alert(site.home, "disk", "The disk is full") for _ in range(2)]
    clear_alert(site.home, "disk")
    outcomes.append(raise_alert(site.home, "disk", "The disk is full"))
    run_jobs(site.home)
    assert outcomes == [True, False, True]
    assert len(mailbox.messages) == 2


def test_a_run_sends_one_summary_of_what_is_new(site, mailbox):
    many = {f"key {number}": f"Fault {number}." for number in range(300)}
    report_faults(site.home, "audit", "First", many)
    assert report_faults(site.home, "audit", "Second", {"key 0": "Old.", "x": "New."}) == ["x"]
    run_jobs(site.home)
    first, second = (mail.get_content() for mail in mailbox.messages)
    assert "And 100 more." in first
    assert second.split() == ["New.", "Announced", "earlier", "and", "still", "open:", "1."]
    assert {fault.key for fault in known_faults(site.home)} == {"key 0", "x"}


@pytest.mark.parametrize("security", ["starttls", "tls", "none"])
def test_other_peoples_text_stays_text_in_a_mail(site, settings, security):
    name = "Zoë\r\nBcc: thief@example.org =?utf-8?q?=1B?= \x1b[2J\udcff"
    with Mailbox(security) as box:
        settings(box.env)
        raise_alert(site.home, name, name, name)
        run_jobs(site.home)
    (mail,) = box.messages
    assert mail["Bcc"] is None
    assert len(mail.get_content().splitlines()) == 2
    assert mail["Subject"].isprintable()
    assert "Zoë\\r\\nBcc: thief" in mail["Subject"]
    assert "\\x1b[2J\\xff" in mail.get_content()


def test_a_refused_mail_is_retried_without_repeating_the_webhook(site, mailbox, webhook):
    mailbox.refusals = 1
    raise_alert(site.home, "disk", "The disk is full", "Free some space.")
    run_jobs(site.home)
    assert "451" in undelivered(site).error
    retry(site.home, undelivered(site).id)
    run_jobs(site.home)
    (post,), (mail,) = webhook.posts, mailbox.messages
    assert (post["version"], post["subject"]) == (1, "The disk is full")
    assert "Free some space." in post["text"]
    assert post["id"] in mail["Message-ID"]


def test_a_failing_webhook_is_retried_and_its_address_is_not_shown(site, webhook):
    webhook.status = 500
    raise_alert(site.home, "disk", "The disk is full")
    run_jobs(site.home)
    assert "answered 500" in undelivered(site).error
    assert "s3cret" not in repr(undelivered(site))


@pytest.mark.parametrize(
    ("server", "change", "advice"),
    [
        ({}, {"ICAT_ALERTS_CA_FILE": ""}, "alerts.ca_file"),
        ({"security": "none"}, {"ICAT_ALERTS_SMTP_SECURITY": "starttls"}, "smtp_security"),
        ({"password": "right"}, {"ICAT_ALERTS_SMTP_PASSWORD": "wrong"}, "smtp_password"),
    ],
    ids=["unknown certificate", "no TLS on offer", "wrong password"],
)
def test_mail_waits_rather_than_go_unsafely(site, settings, server, change, advice):
    with Mailbox(**server) as box:
        settings(box.env | change)
        raise_alert(site.home, "disk", "The disk is full")
        run_jobs(site.home)
        assert box.messages == []
        assert advice in undelivered(site).error

        settings(box.env)
        retry(site.home, undelivered(site).id)
        run_jobs(site.home)
        assert len(box.messages) == 1


@pytest.mark.parametrize(
    ("variable", "value", "named"),
    [
        ("ICAT_BROKER_URL", "amqp://:s3cret@host", "ICAT_BROKER_URL"),
        ("ICAT_BROKER_URL", "redis://:s3cret@host:port", "ICAT_BROKER_URL"),
        ("ICAT_ALERTS_WEBHOOK_URL", "s3cret", "webhook_url"),
        ("ICAT_ALERTS_TO", "keeper", "not an e-mail address"),
        ("ICAT_ALERTS_SMTP_PASSWORD", "s3cret", "smtp_user"),
        ("ICAT_JOBS_SWEEP", "0", "sweep"),
    ],
)
def test_a_bad_setting_is_named_and_no_secret_is_shown(site, settings, variable, value, named):
    settings({variable: value})
    with pytest.raises(UsageError, match=named) as raised:
        check_settings(site.home)
    assert "s3cret" not in str(raised.value)


def test_an_alert_is_never_given_up(site, webhook):
    webhook.status = 500
    raise_alert(site.home, "disk", "The disk is full")
    with writing(site.home) as database:
        database.execute("UPDATE jobs SET attempts = 100000")
    run_jobs(site.home)
    webhook.status = 200
    retry(site.home, undelivered(site).id)
    run_jobs(site.home)
    assert [post["subject"] for post in webhook.posts] == ["The disk is full"] * 2


def test_an_alert_passes_to_the_channel_that_replaced_its_own(site, webhook, settings, request):
    webhook.status = 500
    raise_alert(site.home, "disk", "The disk is full")
    mailbox = request.getfixturevalue("mailbox")
    raise_alert(site.home, "mount", "The mount is gone")
    run_jobs(site.home)
    settings(ICAT_ALERTS_WEBHOOK_URL="")
    for job in site.jobs.recent(["queued"]):
        retry(site.home, job.id)
    run_jobs(site.home)
    subjects = [mail["Subject"].partition("] ")[2] for mail in mailbox.messages]
    assert subjects == ["The mount is gone", "The disk is full"]
