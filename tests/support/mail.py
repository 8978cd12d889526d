"""A real SMTP server on loopback, with TLS, that keeps what it is sent."""

import email
import email.policy
import ssl
import tempfile
from pathlib import Path

import trustme
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from tests.support.servers import free_port


class Mailbox:
    """`env` points a site at it. It turns away the first `refusals` messages.

    `refused` gives its answer to each address that it will not take. `readers` has an entry for
    each address each time that it gets a message. Further options go to the server.
    """

    def __init__(self, security="starttls", password=None, refusals=0, **further):
        self.messages, self.readers, self.refused = [], [], {}
        self.refusals = refusals
        self._folder = tempfile.TemporaryDirectory()
        authority, ca_file = trustme.CA(), Path(self._folder.name, "ca.pem")
        authority.cert_pem.write_to_path(ca_file)
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        authority.issue_cert("127.0.0.1").configure_cert(context)
        options = {
            "starttls": {"tls_context": context, "require_starttls": True},
            "tls": {"ssl_context": context},
            "none": {},
        }[security] | further
        port = free_port()
        self.env = {
            "ICAT_ALERTS_TO": "keeper@example.org",
            "ICAT_ALERTS_SMTP_HOST": "127.0.0.1",
            "ICAT_ALERTS_SMTP_PORT": str(port),
            "ICAT_ALERTS_SMTP_SECURITY": security,
            "ICAT_ALERTS_CA_FILE": str(ca_file),
        }
        if password:
            self.env |= {"ICAT_ALERTS_SMTP_USER": "icat", "ICAT_ALERTS_SMTP_PASSWORD": password}
            options["auth_required"] = True
            options["authenticator"] = lambda *arguments: AuthResult(
                success=arguments[-1].password == password.encode(), handled=False
            )
        self._controller = Controller(
            self, "127.0.0.1", port, ready_timeout=60, server_hostname="mail.test", **options
        )

    async def handle_RCPT(self, server, session, envelope, address, options):  # noqa: N802
        if address not in self.refused:
            envelope.rcpt_tos.append(address)
        return self.refused.get(address, "250 OK")

    async def handle_DATA(self, server, session, envelope):  # noqa: N802 (aiosmtpd's name)
        if self.refusals:
            self.refusals -= 1
            return "451 Try again later"
        self.readers += envelope.rcpt_tos
        self.messages.append(
            email.message_from_bytes(envelope.content, policy=email.policy.default)
        )
        return "250 OK"

    def __enter__(self):
        self._controller.start()
        return self

    def __exit__(self, *_):
        self._controller.stop()
        self._folder.cleanup()
