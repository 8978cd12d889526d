"""The sections [broker], [jobs], [schedule], [patience] and [alerts]."""

import re
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from msgspec import Meta

from icat_plugin.base.home import Home
from icat_plugin.base.network import is_loopback
from icat_plugin.base.settings import Secret, Section, load_section
from icat_plugin.base.units import Duration
from tasks.mail_addresses import MailAddress, parse_addresses

_SMTP_PORTS = {"starttls": 587, "tls": 465, "none": 25}


class BrokerSettings(Section, frozen=True):
    """The table `[broker]`: which Redis to use, if any."""

    url: Secret | None = None
    """The Redis that wakes the workers: `redis://…` or `rediss://…`. Only hash-only workers and
    Celery's monitors need one. Default: a folder in the home."""
    ca_file: Path | None = None
    """A PEM file with the authority that signed the certificate of a `rediss://` server. ICAT
    always checks that certificate. Default: the system's authorities."""
    site: str = ""
    """On a hash-only worker, the site code that `icat doctor` shows on the catalog's host."""

    def __post_init__(self) -> None:
        if self.url and not _is_url(self.url, "redis", "rediss"):
            raise ValueError("url (ICAT_BROKER_URL) must look like redis://host:6379/0")
        if self.site and not re.fullmatch("site-[0-9a-f]{16}", self.site):
            raise ValueError(
                "site (ICAT_BROKER_SITE) must be the site code that `icat doctor` shows on the "
                "catalog's host, such as site-0123456789abcdef"
            )


class JobSettings(Section, frozen=True):
    """The table `[jobs]`: how workers run jobs."""

    sweep: Duration = Duration.parse("1s")
    """How often a worker looks for waiting jobs."""
    retry_after: Duration = Duration.parse("5s")
    """The wait before the first retry of a job."""
    keep: Duration = Duration.parse("30d")
    """How long finished jobs stay listed."""
    parallel: Annotated[int, Meta(ge=1, le=256)] | None = None
    """How many packages an audit or a bulk registration reads at once in each store, and how many a
    hash-only worker reads. Default: ICAT chooses, and a hash-only worker reads 2."""

    def __post_init__(self) -> None:
        if not self.sweep or not self.retry_after:
            raise ValueError("sweep and retry_after must be more than 0")


class ScheduleSettings(Section, frozen=True):
    """How often each job runs. 0 means never."""

    enabled: bool = True
    """`false` stops all scheduled jobs, including those of watched stores. Only `watch` goes on."""
    seal: Duration = Duration.parse("1h")
    """How often to seal what is pending. This also brings the peers up to date, and shows them that
    the site is alive."""
    seal_delay: Duration = Duration.parse("1s")
    """How long the seal after a registration waits for more bags."""
    audit: Duration = Duration.parse("30m")
    """How often to verify the catalog and audit what is due. It runs more often if a store's
    interval is shorter."""
    deep_verify: Duration = Duration.parse("1w")
    """How often to read and check the whole catalog, as `icat verify --deep` does."""
    summary: Duration = Duration.parse("1w")
    """How often to send a summary: the standing, how much was audited, the later additions and the
    token to keep."""
    watch: Duration = Duration.parse("5m")
    """How often to ask the peers, work out the standing and raise alerts. This also happens when
    `icat serve` starts."""


class PatienceSettings(Section, frozen=True):
    """The table `[patience]`: how long each kind of failure is a notice before it is a warning."""

    worker: Duration = Duration.parse("15m")
    """How long a worker may be silent."""
    policy: Duration = Duration.parse("15m")
    """How long too few verifiers may answer, or may have witnessed the newest snapshot."""
    store: Duration = Duration.parse("1h")
    """How long a store may be absent."""
    alert: Duration = Duration.parse("1h")
    """How long an alert may stay undelivered."""
    peer: Duration = Duration.parse("1d")
    """How long one peer may be absent, or a preserver may lag behind."""
    overdue: Duration = Duration.parse("1d")
    """How long the schedule may take to catch up with overdue copies."""


class AlertSettings(Section, frozen=True):
    """The table `[alerts]`: where messages go."""

    to: tuple[str, ...] = ()
    """Who gets alerts by e-mail, such as `kim@example.org` or `"Lee, Kim" <kim@example.org>`.
    Commas or semicolons separate several. With none, ICAT sends no e-mail."""
    sender: str = ""
    """The address that the e-mail comes from. Default: the first recipient."""
    smtp_host: str = "localhost"
    """The mail server."""
    smtp_port: Annotated[int, Meta(ge=0, le=65535)] = 0
    """The mail server's port. Default: 587, 465 or 25, to suit `smtp_security`."""
    smtp_security: Literal["starttls", "tls", "none"] = "starttls"
    """How the connection is encrypted: `starttls`, `tls` or `none`. ICAT never falls back on plain
    text."""
    smtp_user: str = ""
    """The user name at the mail server, if it needs one."""
    smtp_password: Secret | None = None
    """That user's password. Letters outside ASCII are sent as UTF-8."""
    webhook_url: Secret | None = None
    """An address that receives each alert as a POST."""
    heartbeat_url: Secret | None = None
    """The address of an outside monitor, which receives the heartbeat."""
    ca_file: Path | None = None
    """A PEM file of further certificate authorities to trust for mail, the webhook and the
    heartbeat."""

    def __post_init__(self) -> None:
        if self.to and not self.recipients:
            raise ValueError("to has no e-mail address in it")
        if self.sender and len(parse_addresses(self.sender)) != 1:
            raise ValueError("sender must be one e-mail address")
        for name, url in (("webhook_url", self.webhook_url), ("heartbeat_url", self.heartbeat_url)):
            if url and not _is_url(url, "https", "http"):
                raise ValueError(f"{name} must start with https:// or http://")
        if bool(self.smtp_user) != bool(self.smtp_password):
            raise ValueError("smtp_user and smtp_password go together")
        if self.smtp_user and self.smtp_security == "none" and not is_loopback(self.smtp_host):
            raise ValueError('smtp_security = "none" would send smtp_password in the clear')

    @property
    def recipients(self) -> list[MailAddress]:
        """Everyone whom `to` names, each once."""
        # Joined again, since a variable is split at every comma, even one in a quoted name.
        return parse_addresses(", ".join(self.to))

    @property
    def author(self) -> MailAddress:
        """Whom the mail is from."""
        return (parse_addresses(self.sender) or self.recipients)[0]

    @property
    def port(self) -> int:
        """The mail server's port: the one that is set, or the usual one."""
        return self.smtp_port or _SMTP_PORTS[self.smtp_security]

    @property
    def channels(self) -> list[str]:
        """The ways by which messages can be sent."""
        return [name for name, way in (("e-mail", self.to), ("webhook", self.webhook_url)) if way]


def broker_settings(home: Home) -> BrokerSettings:
    """Load `[broker]`."""
    return load_section(home, "broker", BrokerSettings)


def job_settings(home: Home) -> JobSettings:
    """Load `[jobs]`."""
    return load_section(home, "jobs", JobSettings)


def schedule_settings(home: Home) -> ScheduleSettings:
    """Load `[schedule]`."""
    return load_section(home, "schedule", ScheduleSettings)


def patience_settings(home: Home) -> PatienceSettings:
    """Load `[patience]`."""
    return load_section(home, "patience", PatienceSettings)


def alert_settings(home: Home) -> AlertSettings:
    """Load `[alerts]`."""
    return load_section(home, "alerts", AlertSettings)


def check_settings(home: Home) -> None:
    """Raise now for a setting that would otherwise fail when nobody is watching."""
    from bagit_hooks.stores.settings import load_audit_settings, load_stores

    for load in (broker_settings, job_settings, schedule_settings, alert_settings):
        load(home)
    load_audit_settings(home)
    load_stores(home)
    patience_settings(home)


def _is_url(url: Secret, *schemes: str) -> bool:
    """The parser's own errors quote the text, which may hold a password."""
    try:
        parts = urlsplit(url.reveal())
        return parts.scheme in schemes and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
