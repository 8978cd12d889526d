"""The peer protocol over HTTP. Every decision is the service's; this only carries bytes."""

import base64

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route

from icat_admin.web.bodies import body_of
from icat_plugin.base.home import Home
from icat_plugin.peers.protocol.environment import ENVELOPE_HEADER, PATH_PREFIX
from icat_plugin.peers.protocol.messages import RefusalCode
from icat_plugin.peers.serving.service import Answer, Service
from tasks.engine.queueing import enqueue

_STATUSES: dict[RefusalCode | None, int] = {
    None: 200,
    "malformed": 400,
    "stranger": 401,
    "clock": 401,
    "replay": 401,
    "role": 403,
    "fork": 409,
    "size": 413,
    "version": 426,
    "rate": 429,
    "failed": 500,
    "quota": 507,
}


def routes(home: Home) -> list[BaseRoute]:
    """The one route by which peers' messages reach the service."""

    def queue_replay(origin: str) -> None:
        enqueue(home, "preserve", {"origin": origin}, asked_by="peer")

    service = Service(home, queue_replay)

    async def converse(request: Request) -> Response:
        action = request.path_params["action"]
        visit = await run_in_threadpool(service.admit, action, _head(request))
        if isinstance(visit, Answer):
            return _response(visit)
        # The service refuses whatever is not the signed body.
        body = await body_of(request, visit.envelope.length) or b""
        return _response(await run_in_threadpool(service.answer, visit, body))

    return [Route(PATH_PREFIX + "{action}", converse, methods=["POST"])]


def _head(request: Request) -> bytes:
    try:
        return base64.b64decode(request.headers.get(ENVELOPE_HEADER, ""))
    except ValueError:
        return b""


def _response(answer: Answer) -> Response:
    status = _STATUSES[answer.refusal]
    if answer.message is None:
        return Response(status_code=status)
    headers = {ENVELOPE_HEADER: base64.b64encode(answer.message.head).decode()}
    return Response(answer.message.body, status, headers, "application/msgpack")
