"""The Storage Service's post-store callback, and the reports of its `fixity` command.

Both senders wait without a time limit, so each route records a job and answers. Neither reads the
body: nothing in it would be believed, and the service can announce more bytes than it sends.
"""

from collections.abc import Callable

from starlette.background import BackgroundTask
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.routing import BaseRoute, Route

from bagit_hooks.archivematica.records import parse_uuid
from icat_admin.web.settings import hook_settings
from icat_admin.web.tokens import has_hook_token, unauthorized
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from icat_plugin.jobs.adding import queue_bounded
from icat_plugin.jobs.kind import JobKind
from tasks.broker.connection import wake
from tasks.kinds.archivematica import AUDIT_SCANNED, REGISTER_ANNOUNCED, UuidArguments


def routes(home: Home) -> list[BaseRoute]:
    """The two hooks that Archivematica calls. Both need the hook token."""
    callback = _hook(home, REGISTER_ANNOUNCED, sender="archivematica", scheme="Bearer", status=200)
    report = _hook(home, AUDIT_SCANNED, sender="fixity", scheme="Basic", status=201)
    return [
        Route("/hooks/archivematica/{uuid}", callback, methods=["POST"], name="callback"),
        Route("/hooks/api/fixity/{uuid}", report, methods=["POST"], name="fixity-report"),
    ]


def _hook(
    home: Home, kind: JobKind[UuidArguments], *, sender: str, scheme: str, status: int
) -> Callable[[Request], JSONResponse]:
    def endpoint(request: Request) -> JSONResponse:
        if not has_hook_token(request, home):
            return unauthorized(scheme)
        uuid = parse_uuid(request.path_params["uuid"])
        if uuid is None:
            raise UsageError(
                "The address does not end in a UUID.",
                "`icat archivematica setup` shows the right one.",
            )
        most = hook_settings(home).max_jobs
        job = queue_bounded(home, kind, UuidArguments(uuid), asked_by=sender, most=most)
        # The worker is woken after the answer, so that not even a frozen broker delays a store.
        return JSONResponse({"job": job.id}, status, background=BackgroundTask(wake, home, [job]))

    return endpoint
