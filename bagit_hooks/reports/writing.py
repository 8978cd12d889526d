"""Write a report in one of its formats."""

from collections.abc import Callable
from typing import IO, NamedTuple

from bagit_hooks.reports.gathering import open_report
from bagit_hooks.reports.model import Report
from bagit_hooks.reports.page import write_html
from bagit_hooks.reports.premis import write_premis
from bagit_hooks.reports.scope import Scope
from bagit_hooks.reports.spreadsheet import write_csv
from icat_plugin.base.home import Home
from icat_plugin.treappad import Token


class Format(NamedTuple):
    """One form of the report: its media type, its file suffix and its writer."""

    media_type: str
    suffix: str
    write: Callable[[Report, IO[bytes]], None]


FORMATS = {
    "html": Format("text/html; charset=utf-8", ".html", write_html),
    "csv": Format("text/csv; charset=utf-8", ".csv", write_csv),
    "premis": Format("application/xml", ".xml", write_premis),
}


def write_report(
    home: Home,
    format_name: str,
    out: IO[bytes],
    scope: Scope,
    *,
    who: str,
    expect: Token | None = None,
) -> Report:
    """Write a report. Raises TamperedError, with nothing written, if the catalog does not hold."""
    with open_report(home, scope, who, expect) as report:
        FORMATS[format_name].write(report, out)
    return report
