"""A relay on loopback in front of the S3 server, for the faults that a sound server never shows."""

import http.client
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

from tests.support.proxies import _serving


@dataclass
class Answer:
    """With `cut`, the connection closes after that many bytes of the body."""

    status: int
    headers: dict
    body: bytes
    cut: int | None = None


def error(status, code):
    body = f"<Error><Code>{code}</Code><Message>No.</Message></Error>".encode()
    return Answer(status, {"Content-Length": str(len(body))}, body)


def relay(s3):
    """Set `fault(request, answer)` to alter answers. `requests` and `sent` count what passes."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def _pass_on(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            self.key = unquote(self.path.partition("?")[0])
            self.is_listing = "list-type=2" in self.path
            self.is_download = self.command == "GET" and not self.is_listing
            server.requests.append((self.command, self.path))
            upstream = http.client.HTTPConnection("127.0.0.1", s3.port)
            upstream.request(self.command, self.path, body, dict(self.headers))
            real = upstream.getresponse()
            answer = Answer(real.status, dict(real.getheaders()), real.read())
            upstream.close()
            answer = server.fault(self, answer) or answer
            answer.headers.pop("Transfer-Encoding", None)
            if self.command != "HEAD":
                answer.headers["Content-Length"] = str(len(answer.body))
            self.send_response_only(answer.status)
            for name, value in answer.headers.items():
                self.send_header(name, value)
            self.end_headers()
            body = b"" if self.command == "HEAD" else answer.body[: answer.cut]
            self.close_connection = answer.cut is not None
            server.sent += len(body) if self.is_download else 0
            self.wfile.write(body)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = _pass_on  # noqa: N815

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler, bind_and_activate=False)
    server.request_queue_size = 64
    server.server_bind()
    server.server_activate()
    server.handle_error = lambda *_: None
    server.fault, server.requests, server.sent = lambda *_: None, [], 0
    server.endpoint = f"http://127.0.0.1:{server.server_address[1]}"
    return _serving(server, None)
