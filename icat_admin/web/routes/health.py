"""`/healthz`, which is open to all and so says only that the site is serving."""

from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.routing import BaseRoute, Route

from icat_plugin.base.home import Home


def routes(home: Home) -> list[BaseRoute]:
    """The health check, which needs no login."""
    return [Route("/healthz", _health)]


async def _health(request: Request) -> PlainTextResponse:
    return PlainTextResponse("ok\n", headers={"Cache-Control": "no-store"})
