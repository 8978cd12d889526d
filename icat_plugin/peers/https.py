"""The real transport: one POST for each call, all at once, under one deadline."""

import base64
import ssl
import threading
import time
from collections.abc import Sequence
from pathlib import Path

import httpx

from icat_plugin.peers.envelope import Message
from icat_plugin.peers.messages import MAX_BODY_BYTES
from icat_plugin.peers.surroundings import ENVELOPE_HEADER, PATH_PREFIX, Absence, Call
from icat_plugin.tls import trusting
from icat_plugin.units import format_duration

# Servers drop an idle connection after about five seconds, and a request must not meet that.
_LIMITS = httpx.Limits(keepalive_expiry=2)
UNSIGNED_REFUSALS = {
    401: "does not know this site's name and key; its administrator must run `icat peer accept`",
    413: "refuses large messages; its proxy must allow bodies of 4 MiB",
    426: "speaks an older protocol; its administrator must upgrade ICAT",
}


class HttpsTransport:
    def __init__(self, ca_file: Path | None) -> None:
        self._ca_file = ca_file
        self._clients: dict[bool, httpx.Client] = {}

    def close(self) -> None:
        for client in self._clients.values():
            client.close()

    def exchange(self, calls: Sequence[Call], timeout: float) -> list[Message | Absence]:
        late = Absence(f"did not answer within {_in_words(timeout)}")
        outcomes: list[Message | Absence] = [late] * len(calls)
        clients = [self._client_for(call.card.url or "") for call in calls]
        deadline = time.monotonic() + timeout

        def make_call(index: int) -> None:
            outcomes[index] = _post(clients[index], calls[index], deadline) or late

        # Daemons, because a peer that answers a byte at a time must not hold up the exit either.
        threads = [
            threading.Thread(target=make_call, args=(index,), daemon=True)
            for index in range(len(calls))
        ]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join(max(deadline - time.monotonic(), 0))
        return list(outcomes)

    def _client_for(self, url: str) -> httpx.Client:
        is_secure = url.lower().startswith("https:")
        if is_secure not in self._clients:
            # Plain HTTP is for loopback, and so must never go by way of a proxy.
            trust = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            if is_secure:
                trust = trusting(self._ca_file, "peers.ca_file")
            client = httpx.Client(verify=trust, trust_env=is_secure, limits=_LIMITS)
            self._clients[is_secure] = client
        return self._clients[is_secure]


def _post(client: httpx.Client, call: Call, deadline: float) -> Message | Absence | None:
    """None when time ran out."""
    headers = {
        ENVELOPE_HEADER: base64.b64encode(call.message.head).decode(),
        "Content-Type": "application/msgpack",
        "Accept-Encoding": "identity",
    }
    try:
        with client.stream(
            "POST",
            f"{call.card.url}{PATH_PREFIX}{call.action}",
            content=call.message.body,
            headers=headers,
            timeout=max(deadline - time.monotonic(), 0.001),
        ) as response:
            return _read(response, deadline)
    except httpx.TimeoutException:
        return None
    except (httpx.HTTPError, httpx.InvalidURL, OSError, UnicodeError) as error:
        return Absence(f"could not be reached at {call.card.url} ({str(error)[:200]})")


def _read(response: httpx.Response, deadline: float) -> Message | Absence | None:
    try:
        head = base64.b64decode(response.headers[ENVELOPE_HEADER])
    except (KeyError, ValueError):
        status = response.status_code
        return Absence(UNSIGNED_REFUSALS.get(status, f"answered HTTP {status}, unsigned"))
    body = bytearray()
    for chunk in response.iter_raw():
        body += chunk
        if len(body) > MAX_BODY_BYTES:
            return Absence("sent a reply that is too large")
        if time.monotonic() > deadline:
            return None
    return Message(head, bytes(body))


def _in_words(seconds: float) -> str:
    return format_duration(seconds) if seconds >= 1 else f"{seconds:g} seconds"
