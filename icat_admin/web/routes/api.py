"""`/api/v1`: the site's status and its packages as JSON, for those who may read the site."""

import json
from collections.abc import Callable
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route

from icat_admin.web.access import may_read
from icat_admin.web.pages.forms import decoded
from icat_admin.web.tokens import unauthorized
from icat_plugin.base.errors import (
    IcatError,
    InconclusiveError,
    NotFoundError,
    TamperedError,
    UsageError,
)
from icat_plugin.base.home import Home
from tasks.alerts.look import Look, as_icat_error

_Answer = Callable[[Home, dict[str, str]], dict[str, Any]]
_STATUSES = ((NotFoundError, 404), (TamperedError, 409), (InconclusiveError, 503), (IcatError, 400))


def routes(home: Home) -> list[BaseRoute]:
    """The status, and one package."""
    return [_route(home, "/api/v1/status", _status), _route(home, "/api/v1/package", _package)]


def _route(home: Home, path: str, answer: _Answer) -> Route:
    def endpoint(request: Request) -> Response:
        if not may_read(request, home):
            return unauthorized()
        try:
            fields = dict(decoded(request.scope["query_string"]))
            status, data = 200, answer(home.for_operation(), fields)
        except (IcatError, OSError) as failure:
            error = as_icat_error(failure)
            status = next(number for kind, number in _STATUSES if isinstance(error, kind))
            data = {"error": error.message, "hint": error.hint}
        headers = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
        return Response(json.dumps(data), status, headers, "application/json")

    return Route(path, endpoint, name=path)


def _status(home: Home, query: dict[str, str]) -> dict[str, Any]:
    from icat_admin.status import site_status

    with Look(home) as look:
        return site_status(look).data


def _package(home: Home, query: dict[str, str]) -> dict[str, Any]:
    """A catalog in doubt gives an error, since its record of the package may be forged."""
    import msgspec

    from bagit_hooks.packages.holdings import Holdings
    from icat_admin.web.pages.facts import catalog_facts, open_audit_log, reading_catalog

    if not (package_id := query.get("id")):
        raise UsageError("The address names no package.", "Add ?id= and the package's id.")
    catalog = catalog_facts(home)
    if fault := catalog.fault:
        kind = TamperedError if catalog.state == "damaged" else InconclusiveError
        raise kind(fault.message, fault.hint)
    with reading_catalog(home) as origin:
        package = Holdings(origin).get(package_id)
    with open_audit_log(home, catalog) as audit_log:
        audit_log.index([package])
        rows = [row for row in audit_log.copies_of(package.id) if row.result != "withdrawn"]
        checks = {check.place: check.as_json() for check in audit_log.latest(package.id)}
    fields = ("place", "store", "result", "checked", "is_overdue")
    return {
        "id": package.id,
        "version": package.version.number,
        "files": package.version.files,
        "bytes": package.version.bytes,
        "is_withdrawn": package.is_withdrawn,
        "marks": msgspec.to_builtins(package.marks),
        "copies": [
            {name: getattr(row, name) for name in fields} | {"latest": checks.get(row.place)}
            for row in rows
        ],
    }
