"""The [audit] table."""

from typing import Annotated

import msgspec

from icat_plugin.home import Home
from icat_plugin.settings import Section, load_section
from icat_plugin.units import Duration, Size

_DEFAULT_INTERVAL = Duration.parse("90 days")


class AuditSettings(Section, frozen=True):
    """The three `max_` settings are the budget of each run that checks what is due."""

    interval: Duration = _DEFAULT_INTERVAL
    max_packages: Annotated[int, msgspec.Meta(gt=0)] | None = None
    max_bytes: Size | None = None
    max_time: Duration | None = None
    spot_checks: Annotated[int, msgspec.Meta(ge=0)] = 3

    def __post_init__(self) -> None:
        if 0 in (self.interval, self.max_bytes, self.max_time):
            raise ValueError("interval, max_bytes and max_time must be more than zero")


def load_audit_settings(home: Home) -> AuditSettings:
    return load_section(home, "audit", AuditSettings)
