"""The rules of `icat_plugin.base.network` that need no server."""

import ssl

import pytest

from icat_plugin.base.network import is_untrusted, proxy_variable, read_body
from tests.support.proxies import isolate


@pytest.mark.parametrize(
    ("host", "no_proxy", "is_direct"),
    [
        ("[::1]", "", True),
        ("127.1", "", True),
        ("[::ffff:127.0.0.1]", "", True),
        ("LOCALHOST.", "", True),
        ("hooks.localhost", "", True),
        ("localhost.example", "", False),
        ("[fd00::5]", "fd00::/8", True),
        ("[fd00::5]", "[fd00::5]", True),
        ("[fd00::5]", "[fd00::5]:443", True),
        ("[2001:db8::5]", "fd00::/8", False),
        ("192.0.2.7", "192.0.2.0/24", True),
        ("192.0.2.7", "198.51.100.0/24,fd00::/8", False),
        ("a.example", "*.example", True),
        ("a.example", "a.example:80", False),
        ("a.example", ",.,/,[", False),
    ],
)
def test_which_hosts_take_no_proxy(monkeypatch, host, no_proxy, is_direct):
    isolate(monkeypatch)
    monkeypatch.setenv("HTTPS_PROXY", "proxy.example")
    monkeypatch.setenv("NO_PROXY", no_proxy)
    assert proxy_variable(f"https://{host}/") == (None if is_direct else "HTTPS_PROXY")


def test_a_body_is_read_no_further_than_its_limit():
    assert read_body([b"ab", b"cd"], 4) == b"abcd"
    chunks = iter([b"ab", b"cd", b"unread"])
    assert read_body(chunks, 3) is None
    assert list(chunks) == [b"unread"]


def test_a_bad_certificate_is_known_by_its_cause_and_not_by_words():
    error = OSError("CERTIFICATE_VERIFY_FAILED")
    assert not is_untrusted(error)
    error.__cause__ = ssl.SSLCertVerificationError()
    assert is_untrusted(error)
