"""A real proxy and a real web server on loopback, and a host name that leads to that server."""

import json
import os
import select
import socket
import socketserver
import ssl
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import trustme

from icat_plugin.peers.protocol.environment import ENVELOPE_HEADER

FAR_HOST = "far.test"


def isolate(monkeypatch):
    """Drop the machine's proxy variables, and let no name but `FAR_HOST` be looked up."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    look_up = socket.getaddrinfo

    def loopback_only(host, *arguments, **options):
        if host not in (FAR_HOST, "localhost", "127.0.0.1"):
            raise socket.gaierror(socket.EAI_NONAME, "Name not known")
        return look_up("127.0.0.1", *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)


def certified(ca_file):
    """A server's TLS context, whose authority is written to `ca_file`."""
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1", FAR_HOST).configure_cert(context)
    authority.cert_pem.write_to_path(ca_file)
    return context


@contextmanager
def _serving(server, tls):
    if tls:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
    server.port, server.daemon_threads = server.server_address[1], True
    with server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def receiver(tls=None):
    """A server that keeps the JSON that is posted to it, and answers as a peer or webhook may."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.gets.append(self.path)
            self.send_response(server.status)
            self.send_header("Content-Length", "0")
            self.end_headers()

        def do_POST(self):
            server.posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(server.status)
            self.send_header(ENVELOPE_HEADER, "e30=")
            self.send_header("Content-Length", "0")
            self.end_headers()

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.posts, server.gets, server.status = [], [], 200
    return _serving(server, tls)


def proxy(port, tls=None):
    """An HTTP and SOCKS 5 proxy that carries everything to `port`, or else gives its `refusal`.

    `seen` has the start of each conversation.
    """

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            near = self.request
            server.seen.append(start := near.recv(65536))
            if server.refusal:
                near.sendall(server.refusal)
                return
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as far:
                if start.startswith(b"\5"):
                    near.sendall(b"\5\0")
                    near.recv(65536)
                    near.sendall(b"\5\0\0\1" + bytes(6))
                elif start.startswith(b"CONNECT"):
                    near.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
                else:
                    far.sendall(start)
                _relay(near, far)

    server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)
    server.seen, server.refusal = [], None
    return _serving(server, tls)


def _relay(near, far):
    while True:
        for source in select.select([near, far], [], [])[0]:
            if not (data := source.recv(65536)):
                return
            (far if source is near else near).sendall(data)
