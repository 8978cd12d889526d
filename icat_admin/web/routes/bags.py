"""`POST /hooks/bag`, by which a system that cannot import ICAT has a bag registered."""

import msgspec
from starlette.background import BackgroundTask
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.routing import BaseRoute, Route

from bagit_hooks.stores.backends import existing_place
from bagit_hooks.stores.posted import place_in_store
from icat_admin.web.bodies import body_of
from icat_admin.web.settings import hook_settings
from icat_admin.web.tokens import has_hook_token, unauthorized
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from icat_plugin.jobs.adding import RegisterArguments, queue_bounded, registration_kind
from icat_plugin.jobs.table import Job
from tasks.broker.connection import wake

_LARGEST_BODY = 64 << 10
_ASKED_BY = "web hook"


class _Posted(msgspec.Struct, forbid_unknown_fields=True):
    path: str


def routes(home: Home) -> list[BaseRoute]:
    """The hook for new bags. It needs the hook token."""

    async def endpoint(request: Request) -> JSONResponse:
        if not await run_in_threadpool(has_hook_token, request, home):
            return unauthorized()
        path = _path_in(await body_of(request, _LARGEST_BODY))
        job = await run_in_threadpool(_queue, home, path)
        return JSONResponse({"job": job.id}, 202, background=BackgroundTask(wake, home, [job]))

    return [Route("/hooks/bag", endpoint, methods=["POST"], name="bag-hook")]


def _path_in(body: bytes | None) -> str:
    hint = 'Send JSON such as {"path": "/srv/vault/maps-1921"}.'
    if body is None:
        raise UsageError("The request's body is too long, or was cut short.", hint)
    try:
        return msgspec.json.decode(body, type=_Posted).path
    except (ValueError, RecursionError) as error:
        raise UsageError(f"The request's body is malformed: {error}.", hint) from None


def _queue(home: Home, path: str) -> Job:
    home = home.for_operation()
    # The store comes first, so that no answer tells what exists elsewhere.
    place = existing_place(place_in_store(home, path))
    arguments = RegisterArguments((place,), is_posted=True)
    kind, most = registration_kind(place), hook_settings(home).max_jobs
    return queue_bounded(home, kind, arguments, asked_by=_ASKED_BY, most=most)
