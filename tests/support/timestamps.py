"""A timestamp authority on loopback: `openssl ts`, under a root and an intermediate."""

import subprocess
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

_CONFIGURATION = """
[tsa]
default_tsa = ours
[ours]
serial = serial
signer_key = signer.pem
signer_digest = sha256
default_policy = 1.2.3.4
ess_cert_id_alg = sha256
digests = {digests}
"""
_PEM = serialization.Encoding.PEM


def _certify(name, issuer=None, lifetime=timedelta(days=30), *, is_signer=False):
    """A new key and its certificate. `issuer` is such a pair too."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    signing_key, signer = (issuer[0], issuer[1].subject) if issuer else (key, subject)
    builder = x509.CertificateBuilder(
        signer, subject, key.public_key(), x509.random_serial_number()
    )
    builder = builder.not_valid_before(now - timedelta(days=9)).not_valid_after(now + lifetime)
    builder = builder.add_extension(x509.BasicConstraints(not is_signer, None), critical=True)
    if is_signer:
        usage = x509.ExtendedKeyUsage([x509.ExtendedKeyUsageOID.TIME_STAMPING])
        builder = builder.add_extension(usage, critical=True)
    return key, builder.sign(signing_key, hashes.SHA256())


class Authority:
    """Serves while it is entered. Set `answer` to a function that changes its replies."""

    def __init__(self, folder, name="Test"):
        folder.mkdir()
        self.folder, self.name, self.requests = folder, name, 0
        self.answer = lambda reply: reply
        root = _certify(f"{name} root")
        self._middle = _certify(f"{name} intermediate", root)
        self.root = folder / "root.pem"
        self.root.write_bytes(root[1].public_bytes(_PEM))
        # Against DER's order, whatever the lengths of the signatures.
        chain = [root[1], self._middle[1]]
        chain.sort(key=lambda one: one.public_bytes(serialization.Encoding.DER), reverse=True)
        (folder / "chain.pem").write_bytes(b"".join(one.public_bytes(_PEM) for one in chain))
        self.accept("sha256")
        self.new_signer()

    def accept(self, digests):
        (self.folder / "tsa.cnf").write_text(_CONFIGURATION.format(digests=digests))

    def new_signer(self, lifetime=timedelta(days=30)):
        """Sign with a new certificate from now on. Gives the time at which it expires."""
        key, signer = _certify(f"{self.name} signer", self._middle, lifetime, is_signer=True)
        secret = key.private_bytes(
            _PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        (self.folder / "signer.pem").write_bytes(secret + signer.public_bytes(_PEM))
        return signer.not_valid_after_utc.timestamp()

    def reply_to(self, request):
        (self.folder / "request.tsq").write_bytes(request)
        options = "-config tsa.cnf -queryfile request.tsq -signer signer.pem -chain chain.pem"
        command = ["openssl", "ts", "-reply", *options.split()]
        return subprocess.run(command, cwd=self.folder, capture_output=True, check=True).stdout

    def __enter__(self):
        authority = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                assert self.headers["Content-Type"] == "application/timestamp-query"
                request = self.rfile.read(int(self.headers["Content-Length"]))
                authority.requests += 1
                reply = authority.answer(authority.reply_to(request))
                self.send_response(200 if reply else 503)
                self.end_headers()
                self.wfile.write(reply)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}/tsr"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
