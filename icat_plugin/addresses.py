"""Which network addresses a setting or a card may name."""

import ipaddress
from urllib.parse import urlsplit


def is_plain_address(url: str) -> bool:
    """HTTP or HTTPS with a host, and no user name, query or fragment."""
    try:
        parts = urlsplit(url)
        is_whole = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        return False
    return bool(is_whole) and url.isprintable() and not set(url) & set(" @?#")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
