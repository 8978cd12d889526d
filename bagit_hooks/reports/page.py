"""The report as one HTML page, which loads nothing and runs nothing."""

from collections import Counter
from dataclasses import dataclass
from typing import IO

import jinja2
from markupsafe import Markup

from bagit_hooks.packages.verdict import FAULTS
from bagit_hooks.reports.model import STATES, CopyAtEnd, Report
from icat_plugin.base.release import VERSION
from icat_plugin.base.text import counted, visible
from icat_plugin.base.times import DAY, format_date, format_long_date, format_minute, format_period
from icat_plugin.base.units import format_duration, format_size

# Paper has its limits, and the CSV report has none. Faults and additions are never cut short.
MAX_LISTED_COPIES = 1000


@dataclass(frozen=True)
class ChartBar:
    """The audit results of one day, month or year.

    `group` is the month of a day, or the year of a month.
    """

    label: str
    group: str
    intact: int
    faults: int
    unchecked: int

    @property
    def total(self) -> int:
        """How many audit results the bar stands for."""
        return self.intact + self.faults + self.unchecked


def write_html(report: Report, out: IO[bytes]) -> None:
    """Write the report as one page that needs no other file."""
    pieces = (
        _environment()
        .get_template("report.html")
        .generate(
            report=report,
            bars=_bars(report),
            intact=_intact_copies(report),
            states=STATES,
            names={one.id: one.name for one in report.packages if not one.id.endswith(one.name)},
            listed=max(MAX_LISTED_COPIES, report.totals.faults),
            release=VERSION,
        )
    )
    out.writelines(piece.encode() for piece in pieces)


def _bars(report: Report) -> list[ChartBar]:
    """The checks by day, month or year, with the gaps kept: they are what an auditor looks for."""
    if not report.checks_by_day:
        return []
    first = min(int(max(report.start, report.first.time) // DAY), *report.checks_by_day)
    last = max(int((report.end - 1) // DAY), *report.checks_by_day)
    spans: dict[str, Counter[str]] = {}
    for day in range(first, last + 1):
        label = format_period(day * DAY, last - first)
        spans.setdefault(label, Counter()).update(report.checks_by_day.get(day, {}))
    return [_bar(name, found) for name, found in spans.items()]


def _bar(name: str, found: Counter[str]) -> ChartBar:
    label, _, group = name.partition(" ")
    return ChartBar(
        label, group, found["ok"], sum(found[one] for one in FAULTS), found["unchecked"]
    )


def _intact_copies(report: Report) -> dict[str, list[CopyAtEnd]]:
    """For each package that has had a fault, the copies that it could be mended from."""
    intact: dict[str, list[CopyAtEnd]] = {incident.first.id: [] for incident in report.incidents}
    for copy in report.copies:
        if copy.is_intact and copy.id in intact:
            intact[copy.id].append(copy)
    return intact


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_as_text,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        counted=counted,
        size=format_size,
        duration=format_duration,
        number="{:,}".format,
        day=format_long_date,
        date=format_date,
        minute=format_minute,
        sentence=lambda text: text[:1].upper() + text[1:],
    )
    return environment


def _as_text(value: object) -> object:
    """Spell out the hidden characters in a text.

    Every value passes here on its way into the page, so that none can be forgotten.
    """
    return visible(value) if isinstance(value, str) and not isinstance(value, Markup) else value
