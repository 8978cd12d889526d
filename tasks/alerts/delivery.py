"""Hand a message to the mail server or the webhook, and send the heartbeat."""

import base64
import logging
import smtplib
import socket
import ssl
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from email.headerregistry import Address
from email.message import EmailMessage
from email.utils import format_datetime
from typing import TYPE_CHECKING

from icat_plugin.base import formats
from icat_plugin.base.errors import IcatError, InconclusiveError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.network import by_proxy, http_client, is_untrusted, trusting, why_unreached
from icat_plugin.base.text import visible
from icat_plugin.base.times import format_iso
from icat_plugin.peers.identity.site import load_site
from tasks.alerts.announce import Alert
from tasks.mail_addresses import MailAddress
from tasks.settings import AlertSettings, alert_settings

if TYPE_CHECKING:
    import httpx

_TIMEOUT_SECONDS = 20
_LOGGED_IN = (235, 503)  # The second means "already".
_GO_ON = 334
_FIRST_PERMANENT_CODE = 500
_NEEDS_UTF8 = (553, b"the server takes only ASCII addresses")
_CHECK_RECIPIENTS = "Check alerts.to and alerts.sender, and whether the server wants a login."
_TRUST_IT = "If your own authority signed its certificate, set alerts.ca_file."

_Refusals = Mapping[str, tuple[int, bytes]]


class _LoginError(smtplib.SMTPException):
    """The login failed. Its words hold nothing of the password."""


def deliver(
    home: Home,
    channel: str,
    message: Alert,
    *,
    reached: Collection[str] = (),
    on_reached: Callable[[list[str]], None] = lambda addresses: None,
) -> None:
    """Send the message, and raise unless every reader of the channel then has it.

    Mail leaves out the addresses that were `reached` earlier. `on_reached` is told of those that
    the server takes, if it refuses others. A `UsageError` means that a retry would not help.
    """
    settings = alert_settings(home)
    if channel not in settings.channels:
        raise InconclusiveError(
            f"Alerts by {channel} are no longer set up.", "Set them up again, or cancel this job."
        )
    site = visible(_site_name(home))
    if channel != "e-mail":
        _post_webhook(settings, site, message)
        return
    waiting = [one.address for one in settings.recipients if one.address not in reached]
    if waiting and (refusals := _send_mail(settings, site, message, waiting)):
        if taken := [address for address in waiting if address not in refusals]:
            on_reached(taken)
        raise _refused(refusals, [*reached, *taken])


def send_heartbeat(settings: AlertSettings) -> None:
    """Call `heartbeat_url`. Raises `InconclusiveError` unless it answers with success."""
    assert settings.heartbeat_url is not None
    _call(settings, "heartbeat", settings.heartbeat_url.reveal())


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
                _log_in(server, settings.smtp_user, settings.smtp_password.reveal())
            yield server
            with suppress(OSError):  # The message is accepted; a retry would send it twice.
                server.quit()
    except (OSError, UnicodeError) as error:
        raise InconclusiveError(
            f"Mail through {host}:{port} failed: {str(error).rstrip('.')}.", _mail_hint(error)
        ) from None


def webhook_client(settings: AlertSettings) -> "httpx.Client":
    """A client for the webhook. Raises if its certificates or its proxy cannot be used."""
    assert settings.webhook_url is not None
    return http_client(settings.webhook_url.reveal(), _tls_context(settings))


def _site_name(home: Home) -> str:
    """An alert must go out even from a home that has been wrecked."""
    try:
        return load_site(home).name
    except (IcatError, OSError):
        return socket.gethostname()


def _log_in(server: smtplib.SMTP, user: str, password: str) -> None:
    """Log in. An error leaves out the server's words, which may repeat what it was sent."""
    server.ehlo_or_helo_if_needed()
    if not server.has_extn("auth"):
        raise smtplib.SMTPNotSupportedError("the server offers no login")
    try:
        if (user + password).isascii():
            server.login(user, password)
        else:
            _log_in_with_utf8(server, user, password)
    except smtplib.SMTPResponseException as error:
        raise _LoginError(f"the server refused the login with code {error.smtp_code}") from None
    except (smtplib.SMTPException, ValueError):
        raise _LoginError("the login broke off, or no way to log in suits both sides") from None


def _log_in_with_utf8(server: smtplib.SMTP, user: str, password: str) -> None:
    """The PLAIN and LOGIN methods, in which `smtplib` sends only ASCII."""

    def encoded(text: str) -> str:
        return base64.b64encode(text.encode(errors="surrogateescape")).decode()

    offered = server.esmtp_features["auth"].upper().split()
    if "PLAIN" in offered:
        method, answers = "PLAIN", [f"\0{user}\0{password}"]
    elif "LOGIN" in offered:
        method, answers = "LOGIN", [user, password]
    else:
        raise smtplib.SMTPNotSupportedError
    code, _ = server.docmd("AUTH", method)
    while code == _GO_ON and answers:
        code, _ = server.docmd(encoded(answers.pop(0)))
    if code not in _LOGGED_IN:
        raise smtplib.SMTPAuthenticationError(code, b"")


def _send_mail(settings: AlertSettings, site: str, message: Alert, to: list[str]) -> _Refusals:
    """Mail the message, and return the server's answer for each address that did not get it."""
    with mail_server(settings) as server:
        server.ehlo_or_helo_if_needed()
        # One address that the server cannot spell must not stop the mail to the others.
        unfit = {} if server.has_extn("smtputf8") else _not_ascii(to)
        fit = [address for address in to if address not in unfit]
        if not fit:
            return unfit
        shown = [one for one in settings.recipients if one.address.isascii() or one.address in fit]
        mail = _compose(settings.author, shown, site, message)
        try:
            return unfit | server.send_message(mail, settings.author.address, fit)
        except smtplib.SMTPRecipientsRefused as error:
            # Nothing was sent. A server that hangs up midway has not answered for everyone.
            last = list(error.recipients.values())[-1]
            return unfit | dict.fromkeys(fit, last) | error.recipients


def _not_ascii(addresses: list[str]) -> dict[str, tuple[int, bytes]]:
    return {address: _NEEDS_UTF8 for address in addresses if not address.isascii()}


def _refused(refusals: _Refusals, reached: list[str]) -> IcatError:
    lasting = {address for address, (code, _) in refusals.items() if code >= _FIRST_PERMANENT_CODE}
    causes = [
        f"{address} {'for good' if address in lasting else 'for now'} "
        f"({code} {visible(words.decode(errors='replace'))[:200]})"
        for address, (code, words) in refusals.items()
    ]
    text = f"The mail server refused {', and '.join(causes)}. "
    text += f"It took the message for {', '.join(reached)}." if reached else "Nobody got it."
    if not lasting:
        return InconclusiveError(text, "Alerts are tried again for those who were refused.")
    # A message that nobody has read waits for the settings to be corrected.
    is_final = reached and len(lasting) == len(refusals)
    return (UsageError if is_final else InconclusiveError)(text, _CHECK_RECIPIENTS)


def _compose(author: MailAddress, to: list[MailAddress], site: str, message: Alert) -> EmailMessage:
    mail = EmailMessage()
    # The library would decode "=?...?=" in a name, and so let any character into the header.
    mail["Subject"] = f"[ICAT {site}] {message.subject}".replace("=?", "= ?")
    mail["From"] = _for_header(author)
    mail["To"] = [_for_header(one) for one in to]
    mail["Date"] = format_datetime(datetime.fromtimestamp(message.time, UTC))
    mail["Message-ID"] = f"<{message.id}@icat.invalid>"
    mail["Auto-Submitted"] = "auto-generated"
    is_plain = message.body.isascii() and all(len(line) < 990 for line in message.body.split("\n"))
    mail.set_content(message.body, cte="7bit" if is_plain else "quoted-printable")
    return mail


def _for_header(one: MailAddress) -> Address:
    user, _, domain = one.address.rpartition("@")
    return Address(one.name, user.strip('"'), domain)


def _post_webhook(settings: AlertSettings, site: str, message: Alert) -> None:
    assert settings.webhook_url is not None
    payload = {
        "version": formats.WEBHOOK.choose(),
        "id": message.id,
        "site": site,
        "time": format_iso(message.time),
        "subject": message.subject,
        "text": f"[ICAT {site}] {message.subject}\n\n{message.body}",
    }
    _call(settings, "webhook", settings.webhook_url.reveal(), payload)


def _call(settings: AlertSettings, name: str, url: str, payload: object = None) -> None:
    """POST the payload, or GET if there is none. `name` is that of the setting, less `_url`."""
    import httpx

    from icat_plugin.base.deadlines import run_together

    method = "GET" if payload is None else "POST"
    hint = f"Check alerts.{name}_url and the service behind it."

    def call() -> httpx.Response:
        with client.stream(method, url, json=payload, timeout=_TIMEOUT_SECONDS) as reply:
            return reply

    try:
        client = http_client(url, _tls_context(settings))
        with client, _kept_out_of_the_log(str(httpx.URL(url))):
            (reply,) = run_together([call], _TIMEOUT_SECONDS)
    except (httpx.HTTPError, httpx.InvalidURL, OSError, UnicodeError) as error:
        cause = why_unreached(error, url)
        hint = _TRUST_IT if is_untrusted(error) else hint
        raise InconclusiveError(f"The {name} was not reached: {cause}.", hint) from None
    except UsageError as error:  # As for a proxy that cannot be used. The message must wait.
        raise InconclusiveError(error.message, error.hint) from None
    if not reply.is_success:
        raise InconclusiveError(f"The {name} answered {reply.status_code}{by_proxy(url)}.", hint)


@contextmanager
def _kept_out_of_the_log(url: str) -> Iterator[None]:
    """httpx logs the address of each request, and these are secrets."""

    def is_harmless(record: logging.LogRecord) -> bool:
        return url not in record.getMessage()

    log = logging.getLogger("httpx")
    log.addFilter(is_harmless)
    try:
        yield
    finally:
        log.removeFilter(is_harmless)


def _tls_context(settings: AlertSettings) -> ssl.SSLContext:
    try:
        return trusting(settings.ca_file, "alerts.ca_file")
    except UsageError as error:  # The message is to wait for the setting, not be lost to it.
        raise InconclusiveError(error.message, error.hint) from None


def _mail_hint(error: Exception) -> str:
    if is_untrusted(error):
        return _TRUST_IT
    if isinstance(error, _LoginError):
        return "Check alerts.smtp_user and alerts.smtp_password."
    if isinstance(error, smtplib.SMTPSenderRefused):
        return _CHECK_RECIPIENTS
    return "Check alerts.smtp_host, smtp_port and smtp_security."
