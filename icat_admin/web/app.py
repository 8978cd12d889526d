"""The Starlette app, gathered from the modules in `routes`."""

from collections.abc import Iterator
from functools import partial

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response

from icat_admin.web import routes
from icat_admin.web.pages.visit import unknown_address
from icat_plugin.base.discovery import modules_in
from icat_plugin.base.errors import (
    IcatError,
    InconclusiveError,
    NotFoundError,
    TamperedError,
    storage_failure,
)
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.jobs.adding import TooManyJobsError

_STATUSES = {NotFoundError: 404, TamperedError: 409, TooManyJobsError: 429, InconclusiveError: 503}


def create_app(home: Home) -> Starlette:
    """The web application for a home, with the routes of every feature."""
    gathered = [route for module in modules_in(routes) for route in module.routes(home)]
    no_route = partial(_no_route, home)
    return Starlette(
        routes=gathered,
        exception_handlers={IcatError: _failure, OSError: _failure, 404: no_route, 405: no_route},
    )


def greetings(home: Home, url: str) -> Iterator[str]:
    """The lines that the features want `icat serve` to print when it starts."""
    for module in modules_in(routes):
        if hasattr(module, "greeting"):
            yield from module.greeting(home, url)


def _no_route(home: Home, request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    if "text/html" not in request.headers.get("accept", ""):
        return PlainTextResponse(error.detail, error.status_code, error.headers)
    response = unknown_address(home, request, error.status_code)
    response.headers.update(error.headers or {})
    return response


def _failure(request: Request, error: Exception) -> JSONResponse:
    if isinstance(error, OSError):
        error = storage_failure(error)
    assert isinstance(error, IcatError)
    status = next((code for kind, code in _STATUSES.items() if isinstance(error, kind)), 400)
    return JSONResponse({"error": visible(error.message), "hint": visible(error.hint)}, status)
