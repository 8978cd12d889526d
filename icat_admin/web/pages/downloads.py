"""Reports and evidence. Each is written whole before it is sent, so none arrives cut short."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import BinaryIO

from starlette.responses import Response, StreamingResponse

from icat_admin.web.pages.survey import catalog_facts, open_audit_log
from icat_admin.web.pages.visit import Needs, View, Visit
from icat_plugin.base.errors import UsageError
from icat_plugin.base.text import visible
from icat_plugin.base.times import format_date
from icat_plugin.damage import keeping_damage

_CHUNK_SIZE = 1 << 18


def report_form(visit: Visit) -> Response:
    """The page on which to choose a report's period, store and format."""
    catalog = catalog_facts(visit.home)
    with open_audit_log(visit.home, catalog) as audit_log:
        return visit.page("reports.html", catalog=catalog, stores=audit_log.store_names())


def report(visit: Visit) -> Response:
    """Send the chosen report."""
    from bagit_hooks.reports.making import FORMATS, write_report
    from bagit_hooks.reports.scope import parse_scope

    name = visit.query.get("format", "html")
    if name not in FORMATS:
        raise UsageError(f"There is no report format {name}.", f"Choose {', '.join(FORMATS)}.")
    since, until, store = (visit.query.get(field, "") for field in ("since", "until", "store"))
    with open_audit_log(visit.home, catalog_facts(visit.home)) as audit_log:
        store = next((known for known in audit_log.store_names() if visible(known) == store), store)
    scope, who = parse_scope(since, until, store), visit.visitor.name
    # The one view that waits for peers: a report that had not asked them would be inconclusive.
    with keeping_damage(visit.home):
        return _attachment(
            f"fixity-report-{format_date(time.time())}{FORMATS[name].suffix}",
            FORMATS[name].media_type,
            lambda file: write_report(visit.home, name, file, scope, who=who),
        )


def evidence(visit: Visit) -> Response:
    """Send a package's evidence, as a zip."""
    from bagit_hooks.evidence.export import archive_name, write_zip

    package_id, version = visit.query.get("id", ""), visit.number("version") or None
    with keeping_damage(visit.home):
        return _attachment(
            archive_name(package_id),
            "application/zip",
            lambda file: write_zip(visit.home, package_id, file, version=version, ask_peers=False),
        )


def _attachment(name: str, media_type: str, write: Callable[[BinaryIO], object]) -> Response:
    with ExitStack() as until_written:
        file = until_written.enter_context(tempfile.TemporaryFile())
        write(file)
        size = file.seek(0, 2)
        until_written.pop_all()
    headers = {"Content-Disposition": f'attachment; filename="{name}"', "Content-Length": str(size)}
    return StreamingResponse(_chunks(file), headers=headers, media_type=media_type)


def _chunks(file: BinaryIO) -> Iterator[bytes]:
    with file:
        file.seek(0)
        while chunk := file.read(_CHUNK_SIZE):
            yield chunk


VIEWS = [
    View("GET", "/reports", report_form, Needs.LOGIN),
    View("GET", "/reports/download", report, Needs.LOGIN),
    View("GET", "/package/evidence", evidence, Needs.LOGIN),
]
