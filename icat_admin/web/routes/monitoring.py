"""What a monitor asks for: `/healthz`, and `/metrics` for Prometheus."""

from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import BaseRoute, Route

from icat_admin.web.access import may_read
from icat_admin.web.tokens import unauthorized
from icat_plugin.base.home import Home


def routes(home: Home) -> list[BaseRoute]:
    """The health check, for all, and the metrics, for those who may read the site."""

    def metrics(request: Request) -> Response:
        if not may_read(request, home):
            return unauthorized()
        from icat_admin.web.metrics import CONTENT_TYPE, exposition

        return Response(
            exposition(home), headers={"Content-Type": CONTENT_TYPE, "Cache-Control": "no-store"}
        )

    return [Route("/healthz", _health), Route("/metrics", metrics)]


async def _health(request: Request) -> PlainTextResponse:
    """It is open to all, and so says only that the site is serving."""
    return PlainTextResponse("ok\n", headers={"Cache-Control": "no-store"})
