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
    ca_file: Path | None = None
    site: str = ""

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
    retry_after: Duration = Duration.parse("5s")
    keep: Duration = Duration.parse("30d")
    parallel: Annotated[int, Meta(ge=1, le=256)] | None = None

    def __post_init__(self) -> None:
        if not self.sweep or not self.retry_after:
            raise ValueError("sweep and retry_after must be more than 0")


class ScheduleSettings(Section, frozen=True):
    """How often each job runs. 0 means never."""

    enabled: bool = True
    seal: Duration = Duration.parse("1h")
    seal_delay: Duration = Duration.parse("1s")
    audit: Duration = Duration.parse("30m")
    deep_verify: Duration = Duration.parse("1w")
    summary: Duration = Duration.parse("1w")
    watch: Duration = Duration.parse("5m")


class PatienceSettings(Section, frozen=True):
    """The table `[patience]`: how long each kind of failure is a notice before it is a warning."""

    worker: Duration = Duration.parse("15m")
    policy: Duration = Duration.parse("15m")
    store: Duration = Duration.parse("1h")
    alert: Duration = Duration.parse("1h")
    peer: Duration = Duration.parse("1d")
    overdue: Duration = Duration.parse("1d")


class AlertSettings(Section, frozen=True):
    """The table `[alerts]`: where messages go."""

    to: tuple[str, ...] = ()
    sender: str = ""
    smtp_host: str = "localhost"
    smtp_port: Annotated[int, Meta(ge=0, le=65535)] = 0
    smtp_security: Literal["starttls", "tls", "none"] = "starttls"
    smtp_user: str = ""
    smtp_password: Secret | None = None
    webhook_url: Secret | None = None
    heartbeat_url: Secret | None = None
    ca_file: Path | None = None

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
