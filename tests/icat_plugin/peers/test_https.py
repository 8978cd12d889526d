"""The real transport, against real servers on loopback."""

import base64
import os
import socket
import ssl
import threading
import time
from contextlib import closing, contextmanager, suppress

import httpx
import pytest
import trustme

from icat_plugin import Catalog, InconclusiveError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.jobs.table import Jobs
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.site import Card
from icat_plugin.peers.protocol.environment import ENVELOPE_HEADER, Call
from icat_plugin.peers.protocol.https import HttpsTransport
from icat_plugin.peers.protocol.messages import MAX_BODY_BYTES, Message, enclose
from tests.icat_plugin.peers.acts import STRANGER
from tests.support.proxies import certified, isolate
from tests.support.servers import Server
from tests.support.sites import enrol

SIGNED_HEAD = f"HTTP/1.1 200 OK\r\n{ENVELOPE_HEADER}: e30=\r\n\r\n".encode()


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    """A folder with the home of a preserver that serves TLS, its origin's, and their authority."""
    folder = tmp_path_factory.mktemp("tls")
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "pem")
    tls = {"ICAT_WEB_TLS_CERTIFICATE": folder / "pem", "ICAT_WEB_TLS_KEY": folder / "pem"}
    with Server(
        folder / "peer", "--no-worker", env=tls | {"ICAT_SCHEDULE_ENABLED": "false"}
    ) as peer:
        enrol(folder / "origin", {peer.home: (peer.url, "preserver")})
        yield folder, peer


def test_certificates_are_checked(secure, monkeypatch):
    folder, peer = secure
    monkeypatch.setenv("NO_PROXY", "*")
    monkeypatch.setenv("ICAT_PEERS_TIMEOUT", "60")
    with Catalog.create(folder / "origin") as catalog:
        with pytest.raises(InconclusiveError, match="CERTIFICATE_VERIFY_FAILED"):
            catalog.seal()
        monkeypatch.setenv("ICAT_PEERS_CA_FILE", str(folder / "absent.pem"))
        with pytest.raises(UsageError, match="ca_file"):
            catalog.seal()
        monkeypatch.setenv("ICAT_PEERS_CA_FILE", str(folder / "ca.pem"))
        assert catalog.seal() == catalog.verify()
    assert [job.kind for job in Jobs(Home(peer.home)).recent()] == ["preserve"]


def test_strangers_replays_and_oversized_bodies_queue_no_work(secure):
    folder, peer = secure
    jobs = Jobs(Home(peer.home)).counts()
    origin = Signer.load(Home(folder / "origin"))
    trust = ssl.create_default_context(cafile=folder / "ca.pem")

    def signed(signer, action, body):
        return enclose(signer, "peer", action, body, nonce=os.urandom(16), time=time.time())

    def post(action, head, body):
        headers = {ENVELOPE_HEADER: base64.b64encode(head).decode()}
        url = f"{peer.url}/peer/v1/{action}"
        return httpx.post(
            url, content=body, headers=headers, verify=trust, trust_env=False, timeout=60
        )

    unsigned = post("preserve", b"", b"")
    assert (unsigned.status_code, unsigned.content) == (401, b"")
    assert post("preserve", *signed(STRANGER, "preserve", b"\x80")).status_code == 401
    huge = signed(origin, "preserve", bytes(MAX_BODY_BYTES + 1))
    assert post("preserve", huge.head, b"").status_code == 413
    assert post("ask", signed(origin, "ask", b"\x80").head, bytes(1000)).status_code == 400
    ask = signed(origin, "ask", b"\x80")
    assert [post("ask", *ask).status_code for _ in range(2)] == [200, 401]
    assert Jobs(Home(peer.home)).counts() == jobs


@contextmanager
def listening(respond):
    """A call to a server that handles one connection with `respond`."""

    def serve():
        with suppress(OSError), listener.accept()[0] as connection:
            connection.recv(65536)
            respond(connection)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        card = Card("peer", f"http://127.0.0.1:{listener.getsockname()[1]}", bytes(32))
        yield Call(card, "ask", Message(b"{}", b""))


def exchange(calls, timeout):
    with closing(HttpsTransport(None)) as transport:
        return transport.exchange(calls, timeout)


def test_peers_are_asked_at_once():
    both_asked = threading.Barrier(2)

    def respond(connection):
        both_asked.wait(60)
        connection.sendall(SIGNED_HEAD + b"body")

    with listening(respond) as first, listening(respond) as second:
        assert exchange([first, second], 60) == [Message(b"{}", b"body")] * 2


@pytest.mark.parametrize("start", [b"HTTP/1.1 200 OK\r\nSlow: ", SIGNED_HEAD])
def test_a_peer_that_answers_a_byte_at_a_time_meets_the_deadline(start):
    is_over = threading.Event()

    def drip(connection):
        connection.sendall(start)
        while not is_over.wait(0.02):
            connection.sendall(b"x")

    with listening(drip) as call:
        before = set(threading.enumerate())
        with closing(HttpsTransport(None)) as transport:
            (outcome,) = transport.exchange([call], 0.3)
            left = set(threading.enumerate()) - before
    is_over.set()
    assert outcome.reason == "did not answer within 0.3 seconds"
    assert not left


@pytest.mark.parametrize("stall", ["handshake", "body", "proxy"])
def test_no_sender_outlives_its_call_to_a_slow_peer(tmp_path, monkeypatch, stall):
    """One that did would write into whichever file was next given its socket's descriptor."""
    isolate(monkeypatch)
    tls, is_over = certified(tmp_path / "ca.pem"), threading.Event()

    def serve():
        with suppress(OSError), listener.accept()[0] as connection:
            if stall == "body":
                time.sleep(0.3)  # The socket's own timeout now ends well after the deadline.
                with tls.wrap_socket(connection, server_side=True) as secure:
                    is_over.wait(60)
                    while secure.recv(65536):
                        pass
                return
            connection.sendall(b"HTTP/1.1 200 " if stall == "proxy" else b"\x16\3\3\x40\0")
            while not is_over.wait(0.02):
                connection.sendall(b"x")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        if stall == "proxy":
            monkeypatch.setenv("HTTPS_PROXY", f"http://{address}")
            address = "far.test"
        card = Card("peer", f"https://{address}", bytes(32))
        server = threading.Thread(target=serve, daemon=True)
        server.start()
        before = set(threading.enumerate())
        with closing(HttpsTransport(tmp_path / "ca.pem")) as transport:
            (outcome,) = transport.exchange([Call(card, "ask", Message(b"{}", bytes(8 << 20)))], 1)
        left = set(threading.enumerate()) - before
        with open(tmp_path / "unrelated", "wb"):
            is_over.set()
            server.join(60)
    assert outcome.reason.startswith("did not answer within 1 second")
    assert not left
    assert (tmp_path / "unrelated").read_bytes() == b""


@pytest.mark.parametrize(
    ("response", "reason"),
    [
        (SIGNED_HEAD + bytes(MAX_BODY_BYTES + 1), "too large"),
        (b"HTTP/1.1 302 Found\r\nLocation: /elsewhere\r\n\r\n", "HTTP 302"),
        (b"HTTP/1.1 401 Unauthorized\r\n\r\n", "icat peer accept"),
        (b"not HTTP\r\n\r\n", "could not be reached"),
    ],
    ids=["huge", "redirect", "stranger", "nonsense"],
)
def test_anything_but_a_signed_reply_is_an_absence(response, reason):
    with listening(lambda connection: connection.sendall(response)) as call:
        assert reason in exchange([call], 60)[0].reason
