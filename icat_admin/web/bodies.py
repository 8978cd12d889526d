"""Receive a request's body, within limits of size and time."""

import asyncio

from starlette.requests import ClientDisconnect, Request

from icat_plugin.base.network import receive_body

_BODY_SECONDS = 300


async def body_of(request: Request, limit: int) -> bytes | None:
    """The body, or None if it is longer than `limit`, too slow or cut short."""
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            return await receive_body(request.stream(), limit)
    except (TimeoutError, ClientDisconnect):
        return None
