"""The report as one CSV table. Its first column says what kind of row each is."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import IO

from bagit_hooks.packages.records import FIRST_ALGORITHM, FileState
from bagit_hooks.packages.verdict import Difference
from bagit_hooks.reports.log import Logged
from bagit_hooks.reports.model import Report
from icat_plugin.base import formats
from icat_plugin.base.text import visible
from icat_plugin.base.times import format_utc

COLUMNS = (
    *("record", "time_utc", "package", "result", "path", "detail", "place", "store", "version"),
    *("files", "bytes", "digest", "found_bytes", "found_digest", "who", "snapshot", "log"),
)

Row = dict[str, object]

# Where a formula could start: at the cell's start, or after a semicolon, which spreadsheets in
# much of Europe take for the separator. Some read the full-width signs as formulas too.
_FORMULA_START = re.compile(r"(?:^|(?<=;))(?=[\s\"]*[-=+@\uff0d\uff1d\uff0b\uff20])")


def write_csv(report: Report, out: IO[bytes]) -> None:
    """Write the report as one table, in UTF-8 with a byte order mark for spreadsheets."""
    rows = ([row.get(name) for name in COLUMNS] for row in _rows(report))
    write_table(chain([COLUMNS], rows), out)


def write_table(rows: Iterable[Iterable[object]], out: IO[bytes]) -> None:
    """Write any rows as CSV, with each cell made safe for a spreadsheet."""
    # Without the byte order mark, Excel reads UTF-8 as the local code page.
    text = io.TextIOWrapper(out, encoding="utf-8-sig", newline="")
    try:
        csv.writer(text).writerows(map(as_cell, row) for row in rows)
    finally:
        text.detach()


def as_cell(value: object) -> object:
    """A value made safe for a spreadsheet, which must not take text for a formula."""
    return _FORMULA_START.sub("'", visible(value)) if isinstance(value, str) else value


def as_time(moment: float | None) -> str:
    """A moment in UTC. With no T and no Z, spreadsheets take it for a date."""
    return "" if moment is None else format_utc(moment, "%Y-%m-%d %H:%M:%S")


def _rows(report: Report) -> Iterator[Row]:
    yield from _summary(report)
    for copy in report.copies:
        detail = " ".join(filter(None, ["Overdue." * copy.is_overdue, copy.detail, copy.history]))
        yield _row("copy", copy.checked or None, package=copy.id, result=copy.state) | {
            "detail": detail,
            "place": copy.place,
            "store": copy.store,
            "version": copy.version.number,
            "files": copy.version.files,
            "bytes": copy.version.bytes,
        }
    for package_id, good in report.short.items():
        detail = f"Good copies: {good} of {report.minimum}."
        yield _row("short", None, package=package_id, result="short", detail=detail)
    for store, places, _ in report.unregistered:
        for place in places:
            yield _row("unregistered", None, result="unregistered", place=place, store=store.name)
    for logged in report.checks():
        yield from _check_rows(logged)
    changes = {"addition": report.additions, "mark": report.marks, "notice": report.notes}
    for record, additions in changes.items():
        for added in additions:
            row = _row(record, added.time, package=added.id, result=added.kind, detail=added.text)
            yield row | {"who": added.who, "snapshot": added.snapshot}
    for run, status in report.log.runs:
        row = _row("run", run.started, who=run.who, snapshot=run.snapshot, log=status)
        yield row | {"digest": f"sha256:{run.digest}"}


def _summary(report: Report) -> Iterator[Row]:
    log, made = report.log, report.made
    period = f"{format_utc(report.start)} to {format_utc(report.end)}"
    about = f"Fixity report of {report.site}, {period}. {report.headline}"
    about += f" {report.policy_sentence} {report.unregistered_sentence}".rstrip()
    yield _row("report", made, result=report.result, detail=about, who=report.who) | {
        "store": report.scope.store,
        "version": formats.SPREADSHEET.choose(),
    }
    about = " ".join([report.catalog_sentence, f"Its token is {report.token}.", *report.warnings])
    yield _row("catalog", made, result=report.catalog_result, detail=about) | {
        "snapshot": report.token.number
    }
    result = "agrees" if log.agrees else "disagrees"
    yield _row("log", made, result=result, detail=" ".join(log.sentences()))


def _check_rows(logged: Logged) -> Iterator[Row]:
    check = logged.check
    shared: Row = {"package": check.id, "place": check.place, "store": check.store}
    shared |= {"version": check.version, "log": logged.status}
    detail = " ".join(
        filter(None, [check.verdict.summary(), check.caution, *check.verdict.warnings])
    )
    yield _row("check", check.time, result=check.result, detail=detail) | shared
    for difference in check.verdict.differences:
        yield _row("file", check.time) | shared | _difference_cells(difference)


def _difference_cells(difference: Difference) -> Row:
    cells: Row = {"result": difference.kind, "path": difference.path, "detail": difference.note}
    return cells | _state_cells("", difference.expected) | _state_cells("found_", difference.found)


def _state_cells(prefix: str, state: FileState | None) -> Row:
    if state is None:
        return {}
    # Named, since a spreadsheet would turn a digest of digits and one "e" into a number.
    digest = f"{FIRST_ALGORITHM}:{state.digests.get(FIRST_ALGORITHM, '')}"
    return {f"{prefix}bytes": state.size, f"{prefix}digest": digest}


def _row(record: str, moment: float | None, **cells: object) -> Row:
    return {"record": record, "time_utc": as_time(moment), **cells}
