"""List and download a bucket's objects. Every failure leaves here as a cause.

An ETag serves only to notice a change. It never says that bytes are right.
"""

import os
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from bagit_hooks.causes import because
from bagit_hooks.reading.paths import is_under
from bagit_hooks.reading.remote import MOST_CALLS, FileUnreadableError, RemoteFile
from bagit_hooks.reading.results import UnreadableError
from bagit_hooks.reading.storage import CHANGED
from bagit_hooks.stores.settings import Store, load_stores
from icat_plugin.base.home import Home
from icat_plugin.base.s3 import Failure, S3Error, naming_failures, s3_client, split_address
from icat_plugin.base.times import BackOff

if TYPE_CHECKING:
    from types_boto3_s3 import S3Client

_CAUSES = {
    Failure.NO_LIBRARY: "s3-no-library",
    Failure.SETTINGS: "s3-settings",
    Failure.AWAY: "s3-away",
    Failure.BUSY: "s3-busy",
    Failure.NO_CREDENTIALS: "s3-no-credentials",
    Failure.REFUSED: "s3-refused",
    Failure.NO_BUCKET: "s3-no-bucket",
    Failure.COLD: "s3-cold",
    Failure.CHANGED: "s3-changed",
    Failure.NO_OBJECT: "s3-changed",
}
# After these, the other objects may still be readable.
_OF_ONE_OBJECT = {
    Failure.COLD: "it is in cold storage",
    Failure.CHANGED: CHANGED,
    Failure.NO_OBJECT: CHANGED,
    Failure.REFUSED: "",
    Failure.OTHER: "",
}
_LONGEST_WAIT = 60
_RESUMING, _MOST_BREAKS_IN_A_ROW = BackOff(first=0.1, longest=5, growth=3), 5
# A piece of the usual size is hashed while it is still in the processor's cache.
_USUAL_READ, _SMALLEST_READ = 256 << 10, 4 << 10
_making_a_client = threading.Lock()


class Bucket:
    """The bucket of one place, whose key there is `key`. Threads may share it.

    One that `is_hasty` retries only once, for a look that must be quick.
    """

    def __init__(self, home: Home, place: str, *, is_hasty: bool = False) -> None:
        self.name, self.key = split_address(place)
        self.place = place
        self.store = _store_of(home, place, self.name)
        try:
            self.client = _client(self.store, is_hasty)
        except S3Error as error:
            raise self._coded(error) from None

    @property
    def prefix(self) -> str:
        """What the keys of all objects under the place start with."""
        return self.key and f"{self.key}/"

    @contextmanager
    def asking(self, *, is_about_object: bool = True) -> Iterator[None]:
        """Turn the failure of a request into an UnreadableError with its cause."""
        try:
            with naming_failures(self.place, self.client):
                yield
        except S3Error as error:
            # A listing that is "not found" comes of a wrong endpoint, and not of a change.
            if error.kind is Failure.NO_OBJECT and not is_about_object:
                error.kind = Failure.OTHER
            raise self._coded(error) from None

    def objects(
        self, prefix: str, *, is_shallow: bool = False, page: int = 1000
    ) -> Iterator[RemoteFile]:
        """What lies under a prefix, by the rest of its key, in any order and perhaps repeated.

        A shallow listing gives each folder as a name that ends in a slash.
        """
        request: dict[str, Any] = {"Bucket": self.name, "Prefix": prefix, "MaxKeys": page}
        request |= {"Delimiter": "/"} if is_shallow else {}
        tokens = set[str]()
        while True:
            with self.asking(is_about_object=False):
                self._require_text(prefix)
                answer = self.client.list_objects_v2(**request)
                try:
                    found = [
                        RemoteFile(one["Key"], one["Size"], _bare(one.get("ETag", "")))
                        for one in answer.get("Contents", ())
                    ]
                    found += (RemoteFile(o["Prefix"]) for o in answer.get("CommonPrefixes", ()))
                    token = answer["NextContinuationToken"] if answer["IsTruncated"] else None
                except KeyError:
                    raise self._failure(Failure.OTHER, "its listing is incomplete") from None
                if token in tokens or not all(one.path.startswith(prefix) for one in found):
                    raise self._failure(Failure.OTHER, "its listing goes astray")
            yield from (one._replace(path=one.path[len(prefix) :]) for one in found)
            if token is None:
                return
            tokens.add(token)
            request["ContinuationToken"] = token

    def has_files(self, prefix: str) -> bool:
        """Whether anything but empty folders lies under a prefix."""
        return any(not one.is_folder for one in self.objects(prefix, page=20))

    def find(self, key: str) -> RemoteFile | None:
        """The object with this key. None also if there is no bucket, which a listing tells."""
        with self.asking():
            self._require_text(key)
            try:
                with naming_failures(self.place, self.client):
                    head = self.client.head_object(Bucket=self.name, Key=key)
            except S3Error as error:
                if error.kind is Failure.NO_OBJECT:
                    return None
                raise
        return RemoteFile(key, head.get("ContentLength", 0), _bare(head.get("ETag", "")))

    def download(
        self, file: RemoteFile, start: int = 0, end: int | None = None, step: int = _USUAL_READ
    ) -> Generator[bytes, None, None]:
        """An object's bytes, if it is still as listed. A download that breaks is resumed."""
        end = file.size if end is None else end
        breaks = 0
        with self.asking():
            while True:
                body = self._open(file, start, end)
                try:
                    with naming_failures(self.place, self.client), closing(body):
                        while chunk := body.read(step):
                            start, breaks = start + len(chunk), 0
                            yield chunk
                except S3Error:
                    if (breaks := breaks + 1) >= _MOST_BREAKS_IN_A_ROW:
                        raise
                    # A break loses the piece that was being read, so a bad line needs small ones.
                    step = max(step >> 4, _SMALLEST_READ) if breaks > 1 else step
                    time.sleep(_RESUMING.pause_after(breaks))
                    if start < end:
                        continue
                if start != end:
                    raise self._failure(Failure.OTHER, "the answer had the wrong length")
                return

    def _open(self, file: RemoteFile, start: int, end: int) -> Any:
        request: dict[str, Any] = {"IfMatch": f'"{file.mark}"'} if file.mark else {}
        is_part = end - start != file.size
        request |= {"Range": f"bytes={start}-{end - 1}"} if is_part else {}
        answer = self.client.get_object(Bucket=self.name, Key=file.path, **request)
        # Some servers ignore the condition, or the range.
        length, mark = answer.get("ContentLength", end - start), _bare(answer.get("ETag", ""))
        failure = None
        if (file.mark and mark and mark != file.mark) or (not is_part and length != file.size):
            failure = self._failure(Failure.CHANGED, CHANGED)
        elif is_part and answer.get("ContentRange") != f"bytes {start}-{end - 1}/{file.size}":
            failure = self._failure(Failure.OTHER, "it did not send the range that was asked for")
        if failure:
            answer["Body"].close()
            raise failure
        return answer["Body"]

    def _coded(self, error: S3Error) -> UnreadableError:
        code = _CAUSES.get(error.kind, "s3-failed")
        cause = because(code, place=self.place, bucket=self.name, reason=error.reason)
        if error.kind in _OF_ONE_OBJECT:
            return FileUnreadableError(cause, _OF_ONE_OBJECT[error.kind] or error.reason)
        return UnreadableError(cause)

    def _require_text(self, key: str) -> None:
        if not is_text(key):
            raise self._failure(Failure.SETTINGS, "a name in S3 must be UTF-8")

    def _failure(self, kind: Failure, reason: str) -> S3Error:
        return S3Error(self.place, kind, reason)


def is_text(key: str) -> bool:
    """Whether a name is valid UTF-8, as every key must be."""
    return key.isascii() or not any("\ud800" <= character <= "\udfff" for character in key)


def _bare(etag: str) -> str:
    return etag.removeprefix("W/").strip('"')


def _store_of(home: Home, place: str, bucket: str) -> Store:
    """The innermost store around the place. Failing that, any store tells where its bucket is."""
    stores = [one for one in load_stores(home) if is_under(one.path or "", f"s3://{bucket}")]
    around = [one for one in stores if is_under(place, one.path or "")]
    around.sort(key=lambda one: -len(one.path or ""))
    return next(iter(around or stores), Store(path=f"s3://{bucket}"))


def _client(store: Store, is_hasty: bool) -> "S3Client":
    # A forked reader must not share its parent's connections.
    context = os.getpid(), *(one for one in os.environ.items() if one[0].startswith("AWS_"))
    timeout = min(store.timeout, _LONGEST_WAIT)
    with _making_a_client:
        return _cached_client(store.endpoint, store.profile, timeout, is_hasty, context)


@lru_cache(maxsize=32)
def _cached_client(
    endpoint: str, profile: str, timeout: float, is_hasty: bool, context: object
) -> "S3Client":
    attempts = 2 if is_hasty else None
    return s3_client(endpoint, profile, timeout=timeout, connections=MOST_CALLS, attempts=attempts)
