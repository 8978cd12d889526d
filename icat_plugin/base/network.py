"""Addresses, certificates, proxies, and the one way to make an HTTP client and to read a body.

The proxy policy: a request goes through the proxy that HTTPS_PROXY or HTTP_PROXY names for its
scheme, or else ALL_PROXY, unless its host is this machine or is listed in NO_PROXY. A proxy that
cannot be used is an error, never a reason to go round it.

Every command imports this module, so it loads the HTTP and TLS libraries only when they are needed.
"""

import ipaddress
import os
import re
from collections.abc import AsyncIterable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from icat_plugin.base.errors import InconclusiveError, UsageError

if TYPE_CHECKING:
    import ssl

    import httpx

_PORTS = {"http": 80, "https": 443}
# Servers drop an idle connection after about five seconds, and a request must not meet that.
_IDLE_SECONDS = 2


def is_plain_address(url: str) -> bool:
    """HTTP or HTTPS with a host, and no user name, query or fragment."""
    try:
        parts = urlsplit(url)
        is_whole = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        return False
    return bool(is_whole) and url.isprintable() and not set(url) & set(" @?#")


def is_loopback(host: str) -> bool:
    """Whether the host is certain to be this machine, so that plain text to it is safe."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def trusting(ca_file: Path | None, setting: str) -> "ssl.SSLContext":
    """Trust the system's authorities, and those in the file that `setting` names."""
    import ssl

    context = ssl.create_default_context()
    if ca_file:
        try:
            context.load_verify_locations(ca_file)
        except OSError as error:
            raise UsageError(
                f"The setting {setting}, {ca_file}, cannot be used: {error}.",
                "Name a file of PEM certificates.",
            ) from None
    return context


def http_client(url: str, trust: "ssl.SSLContext", *, is_direct: bool = False) -> "httpx.Client":
    """A client for the host of `url`, which follows no redirect and asks for no compression.

    It obeys the deadline of `deadlines.run_together`. A client that `is_direct` takes no proxy.
    """
    import httpx

    from icat_plugin.base.deadlines import DeadlineTransport

    variable = None if is_direct else proxy_variable(url)
    limits = httpx.Limits(keepalive_expiry=_IDLE_SECONDS)
    proxy = _proxy_in(variable, trust) if variable else None
    transport = DeadlineTransport(verify=trust, limits=limits, proxy=proxy)
    headers = {"Accept-Encoding": "identity"}
    return httpx.Client(transport=transport, headers=headers, trust_env=False)


def proxy_variable(url: str) -> str | None:
    """The name of the variable whose proxy carries a request to `url`, if one does."""
    parts = urlsplit(url)
    host, port = (parts.hostname or "").rstrip("."), parts.port or _PORTS.get(parts.scheme)
    exempt = _variable_for("no")
    entries = os.environ[exempt].lower().replace(",", " ").split() if exempt else []
    if _means_this_machine(host) or any(_covers(entry, host, port) for entry in entries):
        return None
    return _variable_for(parts.scheme) or _variable_for("all")


def why_unreached(error: Exception, url: str) -> str:
    """Why a request failed, in words that hold no part of its address or of the proxy's."""
    import httpx

    if isinstance(error, httpx.TimeoutException):
        cause = "no answer in time"
    elif isinstance(error, httpx.NetworkError):
        # These are the system's words. Only a certificate's mismatch quotes the host.
        cause = re.sub("'.*'", "this host", str(error))[:200] or "the connection broke"
    elif isinstance(error, httpx.ProxyError):
        status = re.match(r"\d{3}\b", str(error))
        cause = f"refused with HTTP {status[0]}" if status else "refused"
    elif isinstance(error, OSError):
        cause = error.strerror or "the connection broke"
    elif isinstance(error, httpx.RemoteProtocolError):
        cause = "the answer was cut short, or was not HTTP"
    else:
        cause = f"the address cannot be used ({type(error).__name__})"
    return cause + by_proxy(url)


def is_untrusted(error: BaseException | None) -> bool:
    """Whether the error comes of a certificate that failed its check."""
    import ssl

    while error and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error is not None


def by_proxy(url: str) -> str:
    """The words that end an error about `url` if a proxy carried the request."""
    variable = proxy_variable(url)
    return f", by way of the proxy in {variable}" if variable else ""


def read_body(chunks: Iterable[bytes], limit: int) -> bytes | None:
    """The whole body, or None as soon as it is longer than `limit`."""
    body = bytearray()
    return bytes(body) if all(_add(body, chunk, limit) for chunk in chunks) else None


async def receive_body(chunks: AsyncIterable[bytes], limit: int) -> bytes | None:
    """`read_body`, for the web server."""
    body = bytearray()
    async for chunk in chunks:
        if not _add(body, chunk, limit):
            return None
    return bytes(body)


def _add(body: bytearray, chunk: bytes, limit: int) -> bool:
    body += chunk
    return len(body) <= limit


def _variable_for(scheme: str) -> str | None:
    """As in other programs, the lower-case name counts first, even if it is empty."""
    for name in (f"{scheme}_proxy", f"{scheme}_proxy".upper()):
        if name in os.environ:
            return name if os.environ[name].strip() else None
    return None


def _means_this_machine(host: str) -> bool:
    """Wider than `is_loopback`: every spelling that a proxy would take to mean itself."""
    import socket

    with suppress(OSError, ValueError):
        host = socket.inet_ntoa(socket.inet_aton(host))  # Such as 127.1.
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host in ("localhost.localdomain", "ip6-localhost") or _is_within(host, "localhost")
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified


def _covers(entry: str, host: str, port: int | None) -> bool:
    """Whether an entry of NO_PROXY names this host. One that makes no sense names none."""
    if entry == "*":
        return True
    with suppress(ValueError):
        network = ipaddress.ip_network(re.sub(r"^\[(.*)\](/\d+)?$", r"\1\2", entry), strict=False)
        return ipaddress.ip_address(host) in network
    try:
        parts = urlsplit(entry if "://" in entry else f"//{entry}")
        domain = (parts.hostname or "").lstrip("*").strip(".")
        return parts.port in (None, port) and _is_within(host, domain)
    except ValueError:
        return False


def _is_within(host: str, domain: str) -> bool:
    return host == domain or host.endswith(f".{domain}")


def _proxy_in(variable: str, trust: "ssl.SSLContext") -> "httpx.Proxy":
    import httpx

    text = os.environ[variable].strip()
    try:
        url = httpx.URL(text if "://" in text else f"http://{text}")
        # A "/" in a password would make the user name the host, and its start the port.
        if url.host and 0 < (url.port or 1) < 1 << 16 and b"@" not in url.raw_path:
            return httpx.Proxy(url, ssl_context=trust if url.scheme == "https" else None)
    except (httpx.InvalidURL, ValueError):
        pass  # Its words quote the address, which may hold a password.
    raise InconclusiveError(
        f"The proxy in {variable} cannot be used: it must look like "
        "http://proxy.example.org:3128 or socks5://proxy.example.org:1080.",
        f"Correct or unset {variable}, or list the host in NO_PROXY.",
    )
