"""Hand a message to the mail server or the webhook."""

import logging
import smtplib
import socket
import ssl
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from email.message import EmailMessage
from email.utils import format_datetime

import msgspec

from icat_plugin.errors import IcatError, InconclusiveError, UsageError
from icat_plugin.home import Home
from icat_plugin.peers.site import load_site
from icat_plugin.text import visible
from icat_plugin.tls import trusting
from tasks.settings import AlertSettings, alert_settings

log = logging.getLogger(__name__)

WEBHOOK_VERSION = 1
_TIMEOUT_SECONDS = 20


class Message(msgspec.Struct, frozen=True):
    """The id is the same at every attempt, so a receiver can drop a repeat."""

    id: str
    time: float
    subject: str
    body: str


def deliver(home: Home, channel: str, message: Message) -> None:
    settings = alert_settings(home)
    if channel not in settings.channels:
        raise InconclusiveError(
            f"Alerts by {channel} are no longer set up.", "Set them up again, or cancel this job."
        )
    (_send_mail if channel == "e-mail" else _post_webhook)(
        settings, visible(_site_name(home)), message
    )


@contextmanager
def mail_server(settings: AlertSettings) -> Iterator[smtplib.SMTP]:
    """Connected and logged in. Never falls back to plain text or an unchecked certificate."""
    host, port = settings.smtp_host, settings.port
    try:
        if settings.smtp_security == "tls":
            server: smtplib.SMTP = smtplib.SMTP_SSL(
                host, port, timeout=_TIMEOUT_SECONDS, context=_tls_context(settings)
            )
        else:
            server = smtplib.SMTP(host, port, timeout=_TIMEOUT_SECONDS)
        with closing(server):
            if settings.smtp_security == "starttls":
                server.starttls(context=_tls_context(settings))
            if settings.smtp_password:
                server.login(settings.smtp_user, settings.smtp_password.reveal())
            yield server
            with suppress(OSError):  # The message is accepted; a retry would send it twice.
                server.quit()
    except (OSError, UnicodeError) as error:
        raise InconclusiveError(
            f"Mail through {host}:{port} failed: {str(error).rstrip('.')}.", _mail_hint(error)
        ) from None


def _site_name(home: Home) -> str:
    """An alert must go out even from a home that has been wrecked."""
    try:
        return load_site(home).name
    except (IcatError, OSError):
        return socket.gethostname()


def _send_mail(settings: AlertSettings, site: str, message: Message) -> None:
    mail = EmailMessage()
    # The library would decode "=?...?=" in a name, and so let any character into the header.
    mail["Subject"] = f"[ICAT {site}] {message.subject}".replace("=?", "= ?")
    mail["From"] = settings.sender or settings.to[0]
    mail["To"] = ", ".join(settings.to)
    mail["Date"] = format_datetime(datetime.fromtimestamp(message.time, UTC))
    mail["Message-ID"] = f"<{message.id}@icat.invalid>"
    mail["Auto-Submitted"] = "auto-generated"
    is_plain = message.body.isascii() and all(len(line) < 990 for line in message.body.split("\n"))
    mail.set_content(message.body, cte="7bit" if is_plain else "quoted-printable")
    with mail_server(settings) as server:
        # Raises only if all are refused. A retry for the rest would repeat it to the others.
        for address in server.send_message(mail):
            log.warning("The mail server refused the recipient %s.", address)


def _post_webhook(settings: AlertSettings, site: str, message: Message) -> None:
    import httpx

    assert settings.webhook_url is not None
    payload = {
        "version": WEBHOOK_VERSION,
        "id": message.id,
        "site": site,
        "time": datetime.fromtimestamp(message.time, UTC).isoformat(timespec="seconds"),
        "subject": message.subject,
        "text": f"[ICAT {site}] {message.subject}\n\n{message.body}",
    }
    hint = "Check alerts.webhook_url and the service behind it."
    try:
        with httpx.stream(
            "POST",
            settings.webhook_url.reveal(),
            json=payload,
            timeout=_TIMEOUT_SECONDS,
            verify=_tls_context(settings),
        ) as reply:
            if not reply.is_success:
                raise InconclusiveError(f"The webhook answered {reply.status_code}.", hint)
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        # Only the kind of failure is told, since the address is a secret.
        raise InconclusiveError(
            f"The webhook was not reached: {type(error).__name__}.", hint
        ) from None


def _tls_context(settings: AlertSettings) -> ssl.SSLContext:
    try:
        return trusting(settings.ca_file, "alerts.ca_file")
    except UsageError as error:  # The message is to wait for the setting, not be lost to it.
        raise InconclusiveError(error.message, error.hint) from None


def _mail_hint(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return "If your own authority signed its certificate, set alerts.ca_file."
    if isinstance(error, smtplib.SMTPAuthenticationError):
        return "Check alerts.smtp_user and alerts.smtp_password."
    if isinstance(error, smtplib.SMTPRecipientsRefused | smtplib.SMTPSenderRefused):
        return "Check alerts.to and alerts.sender, and whether the server wants a login."
    return "Check alerts.smtp_host, smtp_port and smtp_security."
