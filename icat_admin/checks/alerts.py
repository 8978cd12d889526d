"""Whether anyone would hear of a fault."""

from collections.abc import Iterator

from icat_admin.checks import Diagnosis, good, problem, warning
from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home
from tasks.alerts.announce import Alert
from tasks.alerts.delivery import deliver, mail_server, webhook_client
from tasks.settings import alert_settings


def check(home: Home) -> Iterator[Diagnosis]:
    """Whether a channel for alerts is set, and whether the mail server answers."""
    settings = alert_settings(home)
    if not settings.channels:
        yield warning(
            "alerts",
            "Alerts go only to the log and the web pages.",
            f"Set `to` and `smtp_host`, or `webhook_url`, under [alerts] in {home.settings_file}.",
        )
    if settings.webhook_url:
        try:
            webhook_client(settings).close()
            yield good("alerts", "A webhook is set. `icat doctor --send-test` tries it.")
        except IcatError as error:
            yield problem("alerts", error)
    if settings.to:
        with mail_server(settings) as server:
            server.noop()
        yield good("alerts", f"The mail server {settings.smtp_host}:{settings.port} answers.")


def send_tests(home: Home) -> Iterator[Diagnosis]:
    """Send a test alert on each channel, and say how it went."""
    body = "`icat doctor --send-test` sent this. Alerts will reach you the same way."
    message = Alert.new("Test message", body)
    for channel in alert_settings(home).channels:
        try:
            deliver(home, channel, message)
            yield good("alerts", f"A test message went out by {channel}.")
        except IcatError as error:
            yield problem("alerts", error)
