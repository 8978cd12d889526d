"""The real transport: one POST for each call, all at once, under one deadline."""

import base64
import ssl
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import httpx

from icat_plugin.base.deadlines import run_together
from icat_plugin.base.errors import InconclusiveError
from icat_plugin.base.network import by_proxy, http_client, read_body, trusting, why_unreached
from icat_plugin.base.units import format_duration
from icat_plugin.peers.protocol.environment import ENVELOPE_HEADER, PATH_PREFIX, Call, NoReply
from icat_plugin.peers.protocol.messages import MAX_BODY_BYTES, Message

UNSIGNED_REFUSALS = {
    401: "does not know this site's name and key; its administrator must run `icat peer accept`",
    413: "refuses large messages; its proxy must allow bodies of 4 MiB",
    426: "speaks an older protocol; its administrator must upgrade ICAT",
}


class HttpsTransport:
    """Carries calls to peers. It keeps their connections open until it is closed."""

    def __init__(self, ca_file: Path | None) -> None:
        self._ca_file = ca_file
        self._trust: ssl.SSLContext | None = None
        self._clients: dict[str, httpx.Client] = {}

    def close(self) -> None:
        """Close the connection to every peer."""
        for client in self._clients.values():
            client.close()

    def exchange(self, calls: Sequence[Call], timeout: float) -> list[Message | NoReply]:
        """Post all the calls at once. Give an outcome for each, in order, within the timeout."""
        clients = [self._client_for(call.card.url or "") for call in calls]
        posts = [partial(_post, *pair, timeout) for pair in zip(clients, calls, strict=True)]
        return run_together(posts, timeout)

    def _client_for(self, url: str) -> httpx.Client | NoReply:
        if url not in self._clients:
            try:
                self._clients[url] = http_client(url, self._trust_for(url))
            except InconclusiveError as error:  # The other peers may need no proxy.
                return NoReply(f"was not asked ({str(error).rstrip('.')})")
            except ValueError:
                return NoReply(f"could not be reached at {url} (the address cannot be used)")
        return self._clients[url]

    def _trust_for(self, url: str) -> ssl.SSLContext:
        if not url.lower().startswith("https:"):
            return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # Loading the authorities is slow.
        self._trust = self._trust or trusting(self._ca_file, "peers.ca_file")
        return self._trust


def _post(client: httpx.Client | NoReply, call: Call, timeout: float) -> Message | NoReply:
    if isinstance(client, NoReply):
        return client
    url = call.card.url or ""
    headers = {
        ENVELOPE_HEADER: base64.b64encode(call.message.head).decode(),
        "Content-Type": "application/msgpack",
    }
    try:
        with client.stream(
            "POST",
            f"{url}{PATH_PREFIX}{call.action}",
            content=call.message.body,
            headers=headers,
            timeout=timeout,
        ) as response:
            return _read(response)
    except httpx.TimeoutException:
        return NoReply(f"did not answer within {_in_words(timeout)}{by_proxy(url)}")
    except (httpx.HTTPError, httpx.InvalidURL, OSError, UnicodeError) as error:
        return NoReply(f"could not be reached at {url} ({why_unreached(error, url)})")


def _read(response: httpx.Response) -> Message | NoReply:
    try:
        head = base64.b64decode(response.headers[ENVELOPE_HEADER])
    except (KeyError, ValueError):
        status = response.status_code
        return NoReply(
            UNSIGNED_REFUSALS.get(status, f"answered HTTP {status}, with no signed reply")
        )
    body = read_body(response.iter_raw(), MAX_BODY_BYTES)
    return NoReply("sent a reply that is too large") if body is None else Message(head, body)


def _in_words(seconds: float) -> str:
    return format_duration(seconds) if seconds >= 1 else f"{seconds:g} seconds"
