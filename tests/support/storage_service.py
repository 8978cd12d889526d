"""A stand-in for Archivematica's Storage Service, on loopback, with the real one's quirks.

tests/bagit_hooks/archivematica/test_stand_in.py holds it to recordings of version 0.23.0.
"""

import io
import json
import re
import tarfile
import tempfile
import threading
import uuid as uuids
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

import py7zr

from tests.support.servers import free_port

USER, KEY = "icat", "dummy-api-key"
LOCATION = "/var/archivematica/sharedDirectory/www/AIPsStore"
RECOVERY = "/var/archivematica/storage_service/recover"
PIPELINE = f"/api/v2/pipeline/{uuids.UUID(int=1)}/"
FILES = "/api/v2/file/"
HTML = "text/html; charset=utf-8"
UUID = "[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
FILTERS = ("uuid", "package_type", "status")


@dataclass
class Reply:
    status: int
    body: bytes = b""
    kind: str = HTML
    headers: dict = field(default_factory=dict)
    # Faults of the connection: hang up after this many bytes; announce no length.
    cut_at: int | None = None
    has_length: bool = True


def as_json(status, data, kind="application/json"):
    return Reply(status, json.dumps(data).encode(), kind)


GENERIC_500 = as_json(
    500, {"error_message": "Sorry, this request could not be processed. Please try again later."}
)
OFFLINE = as_json(202, {"error": False, "message": "The file is not at hand."}, HTML)


@dataclass
class Stored:
    """`content` is what a download is made from: for an encrypted package, the plain text."""

    record: dict
    content: Path | None = None
    pointer: bytes | None = None
    is_offline: bool = False
    is_in_s3: bool = False
    # How much of a directory's tar fits on the service's own disk. It sends that as the whole.
    tar_room: int | None = None
    can_extract: bool = True


def quads(uuid):
    return "/".join(re.findall("....", uuid.replace("-", "")))


def link(uuid):
    return f"{FILES}{uuid}/"


def location_link(path):
    return f"/api/v2/location/{uuids.uuid5(uuids.NAMESPACE_URL, path)}/"


def location_record(path, purpose, space=1):
    return {
        "resource_uri": location_link(path),
        "path": path,
        "purpose": purpose,
        "pipeline": [PIPELINE],
        "space": f"/api/v2/space/{uuids.UUID(int=space)}/",
    }


def size_of(path):
    files = [each for each in path.rglob("*") if each.is_file()] if path.is_dir() else [path]
    return sum(each.stat().st_size for each in files)


class StorageService:
    """`interfere(method, path)` may return a Reply to send instead, or change what is stored."""

    def __init__(self, tls=None):
        self.packages = {}
        self.locations = [location_record(LOCATION, "AS"), location_record(RECOVERY, "AR")]
        self.requests = []
        self.mails = 0
        self.interfere = lambda method, path: None
        self.port = free_port()
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        self.env = {
            "ICAT_ARCHIVEMATICA_URL": self.url,
            "ICAT_ARCHIVEMATICA_USER": USER,
            "ICAT_ARCHIVEMATICA_API_KEY": KEY,
        }
        self._tls = tls
        self._server = None

    def store(self, content, pointer=None, master=None, location=LOCATION, name=None, **fields):
        """Hold the package at `content`, whose name ends in its UUID. Returns that."""
        name = name or content.name
        uuid = re.findall(UUID, name)[-1]
        record = {
            "current_full_path": f"{location}/{quads(uuid)}/{name}",
            "current_location": location_link(location),
            "current_path": f"{quads(uuid)}/{name}",
            "encrypted": False,
            "misc_attributes": {},
            "origin_pipeline": PIPELINE,
            "package_type": "AIP",
            "related_packages": [],
            "replicas": [],
            "replicated_package": master and link(master),
            "resource_uri": link(uuid),
            "size": size_of(content),
            "status": "UPLOADED",
            "stored_date": "2026-03-08T02:30:00.000001",
            "uuid": uuid,
        }
        self.packages[uuid] = Stored(record | fields, content, pointer)
        if master:
            self.packages[master].record["replicas"].append(link(uuid))
        return uuid

    def reingest(self, content, pointer=None):
        """New content under the same UUID and date. The old replicas are deleted."""
        old = self.packages[re.findall(UUID, content.name)[-1]].record
        kept = {name: old[name] for name in ("replicas", "stored_date", "package_type")}
        location = old["current_full_path"].removesuffix("/" + old["current_path"])
        self._delete_replicas(old)
        marker = {"reingest_pipeline": None}
        self.store(content, pointer, location=location, misc_attributes=marker, **kept)

    def start_reingest(self, uuid):
        """With a processing configuration of its own, which lands in a stored directory."""
        package = self.packages[uuid]
        package.record["misc_attributes"] = {"reingest_pipeline": str(uuids.UUID(int=1))}
        if package.content.is_dir():
            (package.content / "processingMCP.xml").write_bytes(b"<processingMCP/>")

    def lose_from_s3(self, uuid):
        self.packages[uuid].content, self.packages[uuid].is_in_s3 = None, True

    def set_status(self, uuid, status):
        self.packages[uuid].record["status"] = status

    def move(self, uuid, location):
        record = self.packages[uuid].record
        record["current_full_path"] = f"{location}/{record['current_path']}"
        record["current_location"] = location_link(location)

    def delete(self, uuid):
        """The bytes, the pointer file and the replicas go. The record stays."""
        package = self.packages[uuid]
        package.record["status"], package.content, package.pointer = "DELETED", None, None
        self._delete_replicas(package.record)

    def _delete_replicas(self, record):
        for replica in record["replicas"]:
            self.delete(replica.split("/")[-2])

    def downloads(self):
        """The UUID of each download so far."""
        gets = [path for method, path in self.requests if method == "GET"]
        return [path.split("/")[-3] for path in gets if path.endswith("/download/")]

    def answer(self, method, target, authorization):
        self.requests.append((method, target))
        if reply := self.interfere(method, target):
            return reply
        path, query = urlsplit(target).path, dict(parse_qsl(urlsplit(target).query))
        if path == "/api/v2/location/" and authorization == f"ApiKey {USER}:{KEY}":
            return as_json(200, {"objects": self.locations})
        if not path.startswith(FILES):
            return Reply(404, b"<h1>Not Found</h1>")
        if not path.endswith("/"):
            return Reply(301, headers={"Location": path + "/"})
        if authorization != f"ApiKey {USER}:{KEY}":
            return Reply(401)
        if path == FILES:
            return self._list(query)
        uuid, _, action = path.removeprefix(FILES).rstrip("/").partition("/")
        if not re.fullmatch(UUID, uuid):
            return as_json(400, {"error": f"{uuid} is not a valid UUID."})
        if uuid not in self.packages:
            return Reply(404, b"No such resource" if action else b"")
        return self._act(self.packages[uuid], method, action, query)

    def _list(self, query):
        if "order_by" in query or not query.get("limit", "0").isdigit():
            return as_json(400, {"error": "Ordering is refused, and a limit is a number."})
        limit, offset = int(query.get("limit", 20)), int(query.get("offset", 0))
        limit = min(limit or 1000, 1000)
        records = [package.record for package in self.packages.values()]
        for name in FILTERS:
            if wanted := query.get(name) or query.get(f"{name}__in"):
                records = [record for record in records if record[name] in wanted.split(",")]
        rest = {name: value for name, value in query.items() if name not in ("limit", "offset")}

        def page(start):
            return f"{FILES}?{urlencode(rest | {'limit': limit, 'offset': start})}"

        meta = {
            "limit": limit,
            "next": page(offset + limit) if offset + limit < len(records) else None,
            "offset": offset,
            "previous": page(offset - limit) if offset >= limit else None,
            "total_count": len(records),
        }
        return as_json(200, {"meta": meta, "objects": records[offset : offset + limit]})

    def _act(self, package, method, action, query):
        if not action:
            return as_json(200, package.record)
        if action == "pointer_file":
            has_one = package.pointer is not None
            return Reply(200, package.pointer, "application/xml") if has_one else Reply(404, b"No")
        if package.is_offline:
            self.mails += method == "GET"
            return OFFLINE
        if package.content is None or not package.content.exists():
            if package.is_in_s3 and action == "download":
                return Reply(200, b"", "application/x-tar")
            return self._server_error()
        if action == "download":
            kind = "x-7z-compressed" if package.content.suffix == ".7z" else "x-tar"
            return Reply(200, _download(package.content)[: package.tar_room], f"application/{kind}")
        if action == "extract_file":
            if not package.can_extract:
                return self._server_error()
            return _extract(package.content, unquote(query["relative_path_to_file"]))
        # As for a package with no checksum in the database: only the bag's own word is taken.
        assert action == "check_fixity"
        failures = {"files": {"missing": [], "changed": [], "untracked": []}}
        verdict = {"success": _is_valid_bag(package.content), "message": "", "timestamp": None}
        return as_json(200, verdict | {"failures": failures})

    def _server_error(self):
        self.mails += 1
        return GENERIC_500

    def start(self):
        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), _Handler)
        if self._tls:
            self._server.socket = self._tls.wrap_socket(self._server.socket, server_side=True)
        self._server.service = self
        self._server.handle_error = lambda *_: None  # A client may hang up.
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def stop(self):
        server, self._server = self._server, None
        if server:
            server.shutdown()
            server.server_close()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        reply = self.server.service.answer(self.command, self.path, self.headers["Authorization"])
        self.send_response(reply.status)
        length = {"Content-Length": len(reply.body)} if reply.has_length else {}
        for name, value in {"Content-Type": reply.kind, **length, **reply.headers}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(reply.body[: reply.cut_at])

    do_HEAD = do_GET  # noqa: N815

    def log_message(self, *_):
        pass


def _download(content):
    """A directory comes as a tar made on request, which is never the same twice."""
    if not content.is_dir():
        return content.read_bytes()
    output = io.BytesIO()
    with tarfile.open(fileobj=output, mode="w", pax_headers={"comment": uuids.uuid4().hex}) as tar:
        tar.add(content, content.name)
    return output.getvalue()


def _unpack(content, folder):
    """The bag, which for an archive is made in `folder`."""
    if content.is_dir():
        return content
    if content.suffix == ".7z":
        with py7zr.SevenZipFile(content) as archive:
            archive.extractall(folder)
    else:
        with tarfile.open(content) as archive:
            archive.extractall(folder, filter="data")
    return next(Path(folder).iterdir())


def _extract(content, member):
    with tempfile.TemporaryDirectory() as scratch:
        bag = _unpack(content, scratch)
        for path in (bag.parent / member, *([bag / member] if content.is_dir() else [])):
            if path.is_file():
                return Reply(200, path.read_bytes(), "text/plain")
    return GENERIC_500 if ".tar." in content.name else Reply(404, b"No such member")


def _is_valid_bag(content):
    import bagit

    with tempfile.TemporaryDirectory() as scratch:
        return bagit.Bag(str(_unpack(content, scratch))).is_valid()
