"""Reach a bucket over S3, and list it within limits."""

import base64
import hashlib
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager, closing
from datetime import UTC, datetime
from functools import cached_property, partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from icat_plugin.base.errors import InconclusiveError
from icat_plugin.base.s3 import Failure, S3Error, naming_failures, s3_client, split_address
from icat_plugin.base.times import MINUTE
from icat_plugin.buckets.layout import is_well_formed
from icat_plugin.buckets.settings import Location
from icat_plugin.peers.protocol.environment import BucketStore, Environment, ObjectVersion

if TYPE_CHECKING:
    from types_boto3_s3 import S3Client

MOST_LISTED = 1_000_000
LISTING_SECONDS = 15 * MINUTE
_MOST_REQUESTS = MOST_LISTED // 100
_REQUEST_SECONDS = 60
_ATTEMPTS = 3
_CHUNK = 1 << 16
_NO_LOCK = ("NoSuchObjectLockConfiguration", "ObjectLockConfigurationNotFoundError")


def open_store(location: Location, environment: Environment) -> BucketStore:
    """The bucket at that location. Nothing is sent until it is used."""
    if environment.open_bucket:
        return environment.open_bucket(location.address)
    return S3Bucket(location)


def within_limits(
    versions: Iterable[ObjectVersion], clock: Callable[[], float]
) -> Iterator[ObjectVersion]:
    """A listing that raises InconclusiveError where it would be too long or too slow."""
    deadline = clock() + LISTING_SECONDS
    for count, version in enumerate(versions):
        if count >= MOST_LISTED or clock() > deadline:
            raise InconclusiveError(
                f"The bucket's listing was given up after {count:,} objects.",
                "If someone has filled it with junk, replace the credentials and run "
                "`icat bucket add` with --replace.",
            )
        yield version


class S3Bucket:
    """A `BucketStore` on a real server. No AWS variable or file can send it to another."""

    parallel = 8

    def __init__(self, location: Location) -> None:
        self._location = location
        self._bucket, prefix = split_address(location.address)
        self._prefix = f"{prefix}/" if prefix else ""

    def versions(self, start: str, after: str = "") -> Iterator[ObjectVersion]:
        """Every version and delete marker whose name has that start and sorts after `after`."""
        if not after:
            yield from self._listed(start)
            return
        # Some servers walk through all that lies before a marker, so the folders are listed apart.
        first = after[: after.rfind("/") + 1]
        yield from self._listed(first, KeyMarker=self._prefix + after)
        folders: set[str] = set()
        for page in self._pages(start, Delimiter="/"):
            yield from (one for one in self._entries(page) if one.name > after)
            folders.update(one["Prefix"] for one in page.get("CommonPrefixes", ()))
        later = sorted(one for one in folders if one > self._prefix + first)
        if len(later) > _MOST_REQUESTS:
            raise S3Error(self._subject, Failure.OTHER, "it has too many folders")
        for folder in later:
            yield from self._listed(folder.removeprefix(self._prefix))

    def put(self, name: str, body: IO[bytes]) -> ObjectVersion:
        """Add a version, which the bucket locks by its own rule."""
        body.seek(0)
        md5 = hashlib.md5(usedforsecurity=False)
        for chunk in iter(partial(body.read, _CHUNK), b""):
            md5.update(chunk)
        body.seek(0)
        with self._failures():
            answer = self._client.put_object(
                Bucket=self._bucket,
                Key=self._prefix + name,
                Body=body,
                ContentMD5=base64.b64encode(md5.digest()).decode(),
            )
        return ObjectVersion(name, answer.get("VersionId") or "null")

    def read(self, version: ObjectVersion) -> Generator[bytes, None, None]:
        """A version's bytes, fetched as they are asked for."""
        with (
            self._failures(),
            closing(self._client.get_object(**self._of(version))["Body"]) as body,
        ):
            yield from body.iter_chunks(_CHUNK)

    def locked_until(self, version: ObjectVersion) -> float:
        """When the version's COMPLIANCE lock ends, or 0 if it has none."""
        try:
            with self._failures():
                lock = self._client.get_object_retention(**self._of(version)).get("Retention", {})
        except S3Error as error:
            if error.code in (*_NO_LOCK, "InvalidRequest") or error.kind is Failure.NO_OBJECT:
                return 0
            raise
        until = lock.get("RetainUntilDate")
        return until.timestamp() if until and lock.get("Mode") == "COMPLIANCE" else 0

    def lock(self, version: ObjectVersion, until: float) -> None:
        """Ask for a COMPLIANCE lock that ends at that time."""
        end = datetime.fromtimestamp(int(until), UTC)
        with self._failures():
            self._client.put_object_retention(
                **self._of(version), Retention={"Mode": "COMPLIANCE", "RetainUntilDate": end}
            )

    def hide(self, name: str) -> ObjectVersion:
        """Put a delete marker over a name."""
        with self._failures():
            answer = self._client.delete_object(Bucket=self._bucket, Key=self._prefix + name)
        return ObjectVersion(name, answer.get("VersionId") or "null", is_marker=True)

    def delete(self, version: ObjectVersion) -> None:
        """Ask for a version or a delete marker to be removed for good."""
        with self._failures():
            self._client.delete_object(**self._of(version))

    def _listed(self, start: str, **options: str) -> Iterator[ObjectVersion]:
        for page in self._pages(start, **options):
            yield from self._entries(page)

    def _entries(self, page: Any) -> Iterator[ObjectVersion]:
        for kind, is_marker in (("Versions", False), ("DeleteMarkers", True)):
            for item in page.get(kind, ()):
                name = item.get("Key", "").removeprefix(self._prefix)
                yield ObjectVersion(name, item.get("VersionId") or "null", is_marker)

    def _pages(self, start: str, **options: Any) -> Iterator[Any]:
        seen: set[tuple[str, str]] = set()
        while True:
            with self._failures():
                page = self._client.list_object_versions(
                    Bucket=self._bucket, Prefix=self._prefix + start, **options
                )
            yield page
            if page.get("IsTruncated") is False:
                return
            key, version = marker = page.get("NextKeyMarker"), page.get("NextVersionIdMarker")
            if not key or marker in seen or len(seen) > _MOST_REQUESTS:
                raise S3Error(self._subject, Failure.OTHER, "its listing does not come to an end")
            # Some servers sort odd names in two ways, and would skip a token on going on from one.
            if not is_well_formed(key.removeprefix(self._prefix)):
                reason = "objects that ICAT did not write keep it from being listed whole"
                raise S3Error(self._subject, Failure.OTHER, reason)
            seen.add(marker)
            options.pop("VersionIdMarker", None)
            options |= {"KeyMarker": key} | ({"VersionIdMarker": version} if version else {})

    @cached_property
    def _client(self) -> "S3Client":
        location = self._location
        return s3_client(
            location.endpoint,
            location.profile,
            timeout=_REQUEST_SECONDS,
            attempts=_ATTEMPTS,
            ca_file=Path(location.ca_file) if location.ca_file else None,
            is_pinned=True,
        )

    @property
    def _subject(self) -> str:
        return f"The bucket {self._location.address}"

    def _failures(self) -> AbstractContextManager[None]:
        return naming_failures(self._subject, self._client)

    def _of(self, version: ObjectVersion) -> dict[str, Any]:
        return {"Bucket": self._bucket, "Key": self._prefix + version.name, "VersionId": version.id}
