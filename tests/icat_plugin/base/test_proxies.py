"""Peers and the webhook share one proxy policy. Both are tried through a real proxy."""

import logging
from contextlib import closing

import pytest

from icat_plugin.base.errors import InconclusiveError
from icat_plugin.base.home import Home
from icat_plugin.peers.identity.site import Card
from icat_plugin.peers.protocol import messages
from icat_plugin.peers.protocol.environment import Call, NoReply
from icat_plugin.peers.protocol.https import HttpsTransport
from tasks.alerts.announce import Alert
from tasks.alerts.delivery import deliver
from tests.support.proxies import FAR_HOST, certified, isolate, proxy, receiver


@pytest.fixture(autouse=True)
def _isolated(monkeypatch):
    isolate(monkeypatch)


@pytest.fixture
def tls(tmp_path):
    return certified(tmp_path / "ca.pem")


@pytest.fixture
def server(tls):
    with receiver(tls) as running:
        running.url = f"https://{FAR_HOST}:{running.port}"
        yield running


@pytest.fixture
def go_between(server):
    with proxy(server.port) as running:
        yield running


@pytest.fixture
def to_webhook(tmp_path, tls, monkeypatch):
    """Posts to an address, and gives the words of the failure, if there is one."""

    def post(url):
        monkeypatch.setenv("ICAT_ALERTS_WEBHOOK_URL", f"{url}/s3cret")
        monkeypatch.setenv("ICAT_ALERTS_CA_FILE", str(tmp_path / "ca.pem"))
        try:
            deliver(Home(tmp_path), "webhook", Alert("id", 0, "Subject", "Body"))
        except InconclusiveError as error:
            return str(error)
        return None

    return post


@pytest.fixture
def to_peer(tmp_path, tls):
    def post(url):
        call = Call(Card("peer", url, bytes(32)), "ask", messages.Message(b"{}", b"{}"))
        with closing(HttpsTransport(tmp_path / "ca.pem")) as transport:
            (outcome,) = transport.exchange([call], 60)
        return outcome.reason if isinstance(outcome, NoReply) else None

    return post


@pytest.fixture(params=["to_peer", "to_webhook"])
def post(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize(
    ("variable", "start"),
    [
        ("HTTPS_PROXY", "http://"),
        ("https_proxy", ""),
        ("ALL_PROXY", "socks5://"),
        ("all_proxy", "socks5h://"),
    ],
)
def test_a_request_goes_through_the_proxy(post, server, go_between, monkeypatch, variable, start):
    monkeypatch.setenv(variable, f"{start}127.0.0.1:{go_between.port}")
    monkeypatch.setenv("NO_PROXY", "[::1],fd00::/8, 10.0.0.0/8,[,a:b:c,ar.test,far.test:1")
    assert post(server.url) is None
    assert (len(go_between.seen), len(server.posts)) == (1, 1)


def test_a_proxy_may_speak_tls_itself(post, server, tls, monkeypatch):
    with proxy(server.port, tls) as secure:
        monkeypatch.setenv("HTTPS_PROXY", f"https://127.0.0.1:{secure.port}")
        assert post(server.url) is None
    assert (len(secure.seen), len(server.posts)) == (1, 1)


@pytest.mark.parametrize("listed", ["*", "[::1],FAR.test", "fd00::/8 .test", "far.test:{port}"])
def test_a_listed_host_is_reached_directly(post, server, go_between, monkeypatch, listed):
    monkeypatch.setenv("ALL_PROXY", f"socks5://127.0.0.1:{go_between.port}")
    monkeypatch.setenv("NO_PROXY", listed.format(port=server.port))
    assert post(server.url) is None
    assert (go_between.seen, len(server.posts)) == ([], 1)


@pytest.mark.parametrize(("host", "is_far"), [("127.0.0.1", 0), ("localhost", 0), (FAR_HOST, 1)])
def test_a_webhook_on_this_machine_is_kept_from_the_proxy(to_webhook, monkeypatch, host, is_far):
    with receiver() as plain, proxy(plain.port) as go_between:
        monkeypatch.setenv("HTTP_PROXY", f"http://127.0.0.1:{go_between.port}")
        assert to_webhook(f"http://{host}:{plain.port}") is None
    assert (len(go_between.seen), len(plain.posts)) == (is_far, 1)


@pytest.mark.parametrize(
    "value", ["socks4://127.0.0.1:{port}", "http://kim:s3cret@127.0.0.1:port", "http://", "[::"]
)
def test_a_bad_proxy_is_named_and_not_gone_round(post, server, go_between, monkeypatch, value):
    monkeypatch.setenv("ALL_PROXY", value.format(port=go_between.port))
    failure = post(server.url)
    assert "The proxy in ALL_PROXY cannot be used" in failure
    assert "s3cret" not in failure
    assert server.posts == []
    assert post(f"https://127.0.0.1:{server.port}") is None


@pytest.mark.parametrize(("scheme", "cause"), [("http", "HTTP 407"), ("socks5", "refused")])
def test_a_proxy_that_refuses_is_named(post, server, go_between, monkeypatch, scheme, cause):
    go_between.refusal = b"HTTP/1.1 407 No\r\n\r\n"
    monkeypatch.setenv("ALL_PROXY", f"{scheme}://kim:s3cret@127.0.0.1:{go_between.port}")
    failure = post(server.url)
    assert f"{cause}, by way of the proxy in ALL_PROXY" in failure
    assert "s3cret" not in failure


def test_the_webhooks_address_is_not_logged(to_webhook, server, caplog):
    with caplog.at_level(logging.INFO):
        assert to_webhook(server.url) is None
    assert "s3cret" not in caplog.text


def test_a_webhook_with_an_unknown_certificate_gets_nothing(to_webhook, server, tmp_path):
    certified(tmp_path / "ca.pem")
    failure = to_webhook(server.url)
    assert "alerts.ca_file" in failure
    assert server.posts == []
