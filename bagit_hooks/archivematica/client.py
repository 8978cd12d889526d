"""Talk to the Storage Service. It only reads, so a reader account is enough."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from time import monotonic
from typing import TypeVar
from urllib.parse import quote

import httpx
import msgspec

from bagit_hooks.archivematica.records import Location, ServiceRecord, parse_uuid
from bagit_hooks.archivematica.settings import ArchivematicaSettings
from bagit_hooks.causes import CodedError, because
from icat_plugin.base.errors import InconclusiveError, UsageError
from icat_plugin.base.network import http_client, is_untrusted, read_body, trusting
from icat_plugin.base.times import BackOff
from icat_plugin.base.units import format_duration

PAGE_SIZE = 1000
_SMALLEST_PAGE = 50
_SHRINK = 4
_GATEWAY_TIMEOUT = 504
BACK_OFF = BackOff(first=0.25, longest=1.0, growth=4)
_MOST_ATTEMPTS = 3
_LARGEST_REPLY = 64 << 20
_CONNECT_SECONDS = 10
_RECORD_SECONDS = 120
# A host that does not even refuse a connection is not tried again for this long.
_REST_SECONDS = 60
_OFFLINE = 202
_BUSY = (429, 503, 504)
_ANY_FAULT = (*_BUSY, 500, 502)
_CHECK_ADDRESS = "Check that it is running, and that archivematica.url is its address."
_TRUST_IT = "If your own authority signed its certificate, name that in archivematica.ca_file."

T = TypeVar("T")


class _DroppedError(InconclusiveError):
    """The connection was refused or lost before any reply, so it is cheap to try again."""


class _SlowError(InconclusiveError):
    """The service, or a proxy before it, took too long to answer."""


class _Meta(msgspec.Struct):
    """The paging fields of a list."""

    total_count: int
    next: str | None = None


class _ListPage(msgspec.Struct):
    """One page of the service's list of packages."""

    meta: _Meta
    objects: list[ServiceRecord]


class _Locations(msgspec.Struct):
    """The service's list of locations."""

    objects: list[Location]


@dataclass(frozen=True)
class Body:
    """A reply as it arrives. `chunks` raises InconclusiveError if it is cut short."""

    chunks: Iterator[bytes]
    length: int | None
    media_type: str


class ServiceClient:
    """A connection to one Storage Service. It is safe to share between threads."""

    def __init__(
        self, address: str, user: str, key: str, timeout: float, ca_file: Path | None = None
    ) -> None:
        self._name = f"The Storage Service at {address}"
        self._user = user
        self._key = key
        self._timeout = timeout
        self._is_down = False
        self._silent_until = 0.0
        # No redirect, link or proxy variable is followed, so the key reaches this host alone.
        trust = trusting(ca_file, "archivematica.ca_file")
        self._http = http_client(address, trust, is_direct=True)
        self._http.base_url = httpx.URL(f"{address}/api/v2/file/")
        self._http.headers["Authorization"] = f"ApiKey {user}:{key}"

    def count(self) -> int:
        """How many AIPs, AICs and replicas are stored."""
        page = self._page(limit=1, package_type__in="AIP,AIC", status="UPLOADED")
        return page.meta.total_count

    def records(self) -> Iterator[ServiceRecord]:
        """Every package, once, as the pages arrive.

        The list has no fixed order, so pages can repeat one package and skip another. Filters make
        that worse, and none is used. A walk that falls short of the total is made again.
        """
        found = set[str]()
        for _ in BACK_OFF.attempts(_MOST_ATTEMPTS):
            for page in self._pages():
                total = page.meta.total_count
                for record in page.objects:
                    if record.uuid not in found:
                        found.add(record.uuid)
                        yield record
            if len(found) >= total:
                return
        raise InconclusiveError(
            f"{self._name} counts {total:,} packages, but listed only {len(found):,}.",
            "Try again when it is less busy.",
        )

    def record(self, uuid: str) -> ServiceRecord | None:
        """The record of a package, or None if the service confirms that it has no such one."""
        # It may come from the catalog, to which anyone with the disk can append.
        if parse_uuid(uuid) != uuid:
            raise UsageError(
                f"{uuid} is not a UUID in lower case.", "Name the package by its UUID."
            )
        with self._ask(f"{uuid}/") as response:
            if response.status_code != 404:
                return self._expect_uuid(self._decode(response, ServiceRecord), uuid)
        # Any web server can answer 404. Only the service can answer with an empty list.
        listed = self._page(limit=1, uuid=uuid).objects
        return self._expect_uuid(listed[0], uuid) if listed else None

    @contextmanager
    def download(self, record: ServiceRecord) -> Iterator[Body]:
        """The stored archive, decrypted if need be, or a tar of the stored directory."""
        path = f"{record.uuid}/download/"
        if record.may_be_offline:
            # Each GET of an offline package makes the service mail its administrators.
            with self._ask(path, is_content=True, method="HEAD") as response:
                if response.status_code == _OFFLINE:
                    self._expect_content(response)
        with self._ask(path, is_content=True) as response:
            self._expect_content(response)
            media_type = response.headers.get("content-type", "")
            if "html" in media_type:
                raise self._not_the_service("sent a web page in place of the package")
            length = response.headers.get("content-length")
            # With neither header, a broken connection looks like the end of the package.
            is_framed = length is not None or "transfer-encoding" in response.headers
            chunks = self._chunks(response, at_least=0 if is_framed else record.size or 0)
            yield Body(chunks, int(length) if length else None, media_type)

    @contextmanager
    def member(self, record: ServiceRecord, path: str) -> Iterator[Iterator[bytes]]:
        """One file of the bag. The service unpacks the archive each time, so this is slow."""
        # The service decodes the path twice.
        query = {"relative_path_to_file": quote(f"{record.bag_folder}/{path}")}
        with self._ask(f"{record.uuid}/extract_file/", query, is_content=True) as response:
            self._expect_content(response)
            yield self._chunks(response)

    def pointer_file(self, uuid: str) -> bytes | None:
        """The METS document that describes a stored archive, or None if there is none."""
        with self._ask(f"{uuid}/pointer_file/") as response:
            return None if response.status_code == 404 else self._read(response)

    def locations(self) -> list[Location]:
        """The locations that are in use."""
        with self._ask("../location/", {"limit": str(PAGE_SIZE)}) as response:
            return self._decode(response, _Locations).objects

    def _pages(self) -> Iterator[_ListPage]:
        """One pass over the list. It ends early at a page that brings nothing new."""
        offset, limit, seen = 0, PAGE_SIZE, set[str]()
        while True:
            page, limit = self._page_at(offset, limit)
            yield page
            uuids = {record.uuid for record in page.objects}
            offset += len(page.objects)
            if not page.meta.next or uuids <= seen:
                return
            seen |= uuids

    def _page_at(self, offset: int, limit: int) -> tuple[_ListPage, int]:
        """A page and its size. One that takes too long is asked for again, in a smaller size."""
        for _ in BACK_OFF.attempts(_MOST_ATTEMPTS - 1):
            with suppress(_SlowError, CodedError):
                return self._page(limit=limit, offset=offset), limit
            limit = max(limit // _SHRINK, min(limit, _SMALLEST_PAGE))
        return self._page(limit=limit, offset=offset), limit

    def _page(self, **query: str | int) -> _ListPage:
        with self._ask("", {name: str(value) for name, value in query.items()}) as response:
            return self._decode(response, _ListPage)

    @contextmanager
    def _ask(
        self,
        path: str,
        query: dict[str, str] | None = None,
        *,
        is_content: bool = False,
        method: str = "GET",
    ) -> Iterator[httpx.Response]:
        # Content may be fetched from afar, or packed, before its first byte is sent. That is
        # costly, and a 500 usually means that it is gone, so only a busy service is asked again.
        seconds = self._timeout if is_content else min(self._timeout, _RECORD_SECONDS)
        timeout = httpx.Timeout(seconds, connect=min(seconds, _CONNECT_SECONDS))
        request = self._http.build_request(method, path, params=query, timeout=timeout)
        try:
            response = self._send(request, _BUSY if is_content else _ANY_FAULT)
        except _SlowError:
            if not is_content:
                raise
            waited = format_duration(seconds)
            raise CodedError(because("download-timed-out", waited=waited)) from None
        with closing(response):
            if response.status_code in (401, 403):
                raise UsageError(
                    f"{self._name} refused the API key of the user {self._user}.",
                    "Check archivematica.user and archivematica.api_key against the user's page "
                    "under Administration there.",
                )
            yield response

    def _send(self, request: httpx.Request, passing: tuple[int, ...]) -> httpx.Response:
        """The first reply that is not one of the `passing` faults, or else the last."""
        # While the service is known to be down, an audit of thousands must not pause for each.
        most = 1 if self._is_down else _MOST_ATTEMPTS
        for attempt in BACK_OFF.attempts(most):
            try:
                response = self._attempt(request)
            except _DroppedError:
                if attempt == most:
                    raise
                continue
            if attempt == most or response.status_code not in passing:
                break
            response.close()
        return response

    def _attempt(self, request: httpx.Request) -> httpx.Response:
        if monotonic() < self._silent_until:
            raise self._silent()
        try:
            response = self._http.send(request, stream=True)
        except httpx.ConnectTimeout:
            self._silent_until = monotonic() + _REST_SECONDS
            raise self._silent() from None
        except httpx.TimeoutException:
            waited = format_duration(request.extensions["timeout"]["read"])
            raise _SlowError(
                f"{self._name} did not answer within {waited}.",
                "Try again when it is less busy.",
            ) from None
        except httpx.HTTPError as error:
            self._is_down = True
            raise _DroppedError(
                f"{self._name} cannot be reached: {self._quoted(error)}.",
                _TRUST_IT if is_untrusted(error) else _CHECK_ADDRESS,
            ) from None
        self._is_down = False
        return response

    def _chunks(self, response: httpx.Response, at_least: int = 0) -> Iterator[bytes]:
        try:
            yield from response.iter_raw()
        except httpx.TimeoutException:
            raise _cut_short("the service fell silent") from None
        except httpx.HTTPError:
            raise _cut_short("the connection broke") from None
        if response.num_bytes_downloaded < at_least:
            raise _cut_short("the connection was closed")

    def _read(self, response: httpx.Response) -> bytes:
        if response.status_code != 200:
            raise self._unexpected(response)
        body = read_body(self._chunks(response), _LARGEST_REPLY)
        if body is None:
            raise self._not_the_service("sent a reply that is far too long")
        return body

    def _decode(self, response: httpx.Response, kind: type[T]) -> T:
        try:
            return msgspec.json.decode(self._read(response), type=kind)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            what = f"sent a reply that is not understood ({self._quoted(error)})"
            raise self._not_the_service(what) from None

    def _expect_uuid(self, record: ServiceRecord, uuid: str) -> ServiceRecord:
        if record.uuid != uuid:
            raise self._not_the_service(f"was asked for {uuid} and described {record.uuid}")
        return record

    def _expect_content(self, response: httpx.Response) -> None:
        status = response.status_code
        if status == _OFFLINE:
            raise CodedError(because("offline"))
        if status == 500:
            raise CodedError(because("download-server-error"))
        if status != 200:
            raise CodedError(because("download-failed", status=status))

    def _unexpected(self, response: httpx.Response) -> InconclusiveError:
        if response.is_redirect:
            target = self._quoted(response.headers.get("location", ""))
            return self._not_the_service(f"redirects to {target}, where the API key is not sent")
        if response.is_server_error:
            kind = _SlowError if response.status_code == _GATEWAY_TIMEOUT else InconclusiveError
            return kind(f"{self._name} failed with HTTP {response.status_code}.", "Read its log.")
        return self._not_the_service(f"answered HTTP {response.status_code}")

    def _silent(self) -> InconclusiveError:
        return InconclusiveError(f"{self._name} cannot be reached: no answer.", _CHECK_ADDRESS)

    def _not_the_service(self, what: str) -> InconclusiveError:
        return InconclusiveError(
            f"{self._name} {what}.",
            "Check that archivematica.url is the Storage Service's address, not the dashboard's.",
        )

    def _quoted(self, said: object) -> str:
        """Words that came from the other end, which may have repeated the key."""
        return str(said).replace(self._key, "<key>")[:200].rstrip(".")


def connect(settings: ArchivematicaSettings) -> ServiceClient:
    """The process's client for these settings, which keeps its connections open."""
    given = {"url": settings.url, "user": settings.user, "api_key": settings.key}
    if unset := [f"ICAT_ARCHIVEMATICA_{name.upper()}" for name in given if not given[name]]:
        raise UsageError(
            f"The Storage Service is not set up: no value for {', '.join(unset)}.",
            "Set url, user and api_key as variables, or under [archivematica] in icat.toml.",
        )
    return _shared(
        settings.address, settings.user, settings.key, settings.timeout, settings.ca_file
    )


_shared = lru_cache(maxsize=4)(ServiceClient)


def _cut_short(why: str) -> InconclusiveError:
    return CodedError(because("download-cut-short", why=why))
