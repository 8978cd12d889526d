"""Mend a copy in an object store. Its work lies under `.icat-repair`, at the top of the store:

    drafts/KEY/new/     the right bytes, under their own names, until the server copies them over
    drafts/KEY/begun    there from the first change to the copy until the repair is recorded
    TIME-RANDOM/PLACE   the old bytes, under their keys in the store. ICAT never removes these

Servers rename some keys in silence, and accept uploads with a wrong checksum. So each draft is
listed and read back before anything in the copy is touched.
"""

import hashlib
import os
import re
import time
from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

from bagit_hooks.reading.archives.formats import numbered_part
from bagit_hooks.reading.names import REPAIR_FOLDER
from bagit_hooks.reading.paths import is_under
from bagit_hooks.reading.remote import RemoteFile
from bagit_hooks.reading.results import encode_path
from bagit_hooks.stores.objects.bucket import Bucket, is_text
from bagit_hooks.stores.writing import WHOLE, Writer
from icat_plugin.base.errors import IcatError, InconclusiveError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.s3 import split_address

_LONGEST_KEY = 1024
_PART_BYTES = 8 << 20
# An upload has at most 10,000 parts, so they double in size after each run of this many.
_PARTS_OF_A_SIZE = 1000
_LARGEST_PLAIN_COPY, _COPIED_PART_BYTES = 1 << 30, 512 << 20
_BY_HAND = "Keep this package as an archive in that store, or mend it by hand."


class ObjectWriter(Writer):
    """Uploads each file as a draft, and has the server copy it into place."""

    def __init__(self, home: Home, place: str, root: str) -> None:
        self._home, self._place, self._root = home, place, root
        top = split_address(root)[1]
        self._top = top and f"{top}/"
        self._work = f"{self._top}{REPAIR_FOLDER}/"
        name = hashlib.sha256(encode_path(place)).hexdigest()[:16]
        self._new, self._begun = (f"{self._work}drafts/{name}/{end}" for end in ("new/", "begun"))
        # From each key in the copy to its draft.
        self._staged: dict[str, RemoteFile] = {}
        self._opened: Bucket | None = None

    @property
    def _bucket(self) -> Bucket:
        self._opened = self._opened or Bucket(self._home, self._place)
        return self._opened

    def check(self) -> None:
        """Refuse a place outside the store, a name that a server may alter, and a split archive."""
        if self._place == self._root or not is_under(self._place, self._root):
            raise UsageError(f"It does not lie within the store {self._root}.")
        _require_fit(split_address(self._place)[1])
        if numbered_part(os.path.basename(self._place)):
            raise UsageError(
                "It is an archive in several parts, which cannot be replaced in one step.",
                "Copy all its parts from an intact copy by hand, and run `icat audit`.",
            )

    def is_unfinished(self) -> bool:
        """Whether the mark of a begun repair is there."""
        return self._bucket.find(self._begun) is not None

    def is_marked_present(self) -> bool:
        """Always, since a bucket that could be listed is no empty mount point."""
        return True

    def stage(self, path: str, chunks: Iterable[bytes]) -> None:
        """Upload a draft, and check that the server kept its name and its bytes."""
        bucket, digest = self._bucket, hashlib.sha256()
        key = self._key(path)
        draft = self._new + (path or os.path.basename(key))
        _require_fit(key)
        _require_fit(draft)
        if not self._staged:
            self._remove_drafts()

        def hashed() -> Iterator[bytes]:
            for chunk in chunks:
                digest.update(chunk)
                yield chunk

        self._upload(draft, hashed())
        found = next((one for one in bucket.objects(draft, is_shallow=True) if not one.path), None)
        if found is None:
            raise UsageError(f"The server does not keep the name {key} as it is.", _BY_HAND)
        found = found._replace(path=draft)
        if self._digest(found) != digest.digest():
            raise _not_as_written(draft)
        self._staged[key] = found

    def commit(self, set_aside: Sequence[str], *, whole: bool) -> str:
        """Keep a checked copy of every old object, and only then change the package."""
        bucket = self._bucket
        old = {
            bucket.prefix + one.path: one._replace(path=bucket.prefix + one.path)
            for one in bucket.objects(bucket.prefix)
            if not one.is_folder
        }
        if whole and (own := bucket.find(bucket.key)) and (own.size or bucket.key in self._staged):
            old[own.path] = own
        leaving = {*old} if whole else old.keys() & map(self._key, set_aside)
        leaving -= self._staged.keys()
        keeping = f"{self._work}{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"
        keeping += f"-{os.urandom(4).hex()}/"
        kept = {
            key: keeping + key.removeprefix(self._top)
            for key in sorted(leaving | (old.keys() & self._staged.keys()))
        }
        for key in chain(kept, kept.values()):
            _require_fit(key)
        for key, safe in kept.items():
            self._copy(old[key], safe)
        self._upload(self._begun, ())
        for key in sorted(leaving):
            self._remove(key)
        for key, draft in self._staged.items():
            self._copy(draft, key)
        return f"s3://{bucket.name}/{keeping}{bucket.key.removeprefix(self._top)}" if kept else ""

    def clean_up(self, *, is_recorded: bool) -> None:
        """Delete the drafts, and the mark too once the repair is recorded."""
        self._staged = {}
        self._remove_drafts()
        if is_recorded:
            self._remove(self._begun)

    def _key(self, path: str) -> str:
        return self._bucket.key if path == WHOLE else self._bucket.prefix + path

    def _upload(self, key: str, chunks: Iterable[bytes]) -> None:
        bucket, parts = self._bucket, _parts(chunks)
        client, at = bucket.client, dict[str, Any](Bucket=bucket.name, Key=key)
        part = next(parts)
        if len(part) < _PART_BYTES:
            with bucket.asking():
                client.put_object(**at, Body=part, ContentMD5=_md5(part))
            return
        with bucket.asking():
            at["UploadId"] = client.create_multipart_upload(**at)["UploadId"]
        try:
            sent: list[Any] = []
            while part:
                number = len(sent) + 1
                with bucket.asking():
                    answer = client.upload_part(
                        **at, PartNumber=number, Body=part, ContentMD5=_md5(part)
                    )
                sent.append({"PartNumber": number, "ETag": answer["ETag"]})
                part = next(parts, b"")
            with bucket.asking():
                client.complete_multipart_upload(**at, MultipartUpload={"Parts": sent})
        except BaseException:
            with suppress(IcatError), bucket.asking():
                client.abort_multipart_upload(**at)
            raise

    def _copy(self, source: RemoteFile, key: str) -> None:
        """The server copies. Only if its ETags differ are both read, to show them the same."""
        from boto3.s3.transfer import TransferConfig

        bucket = self._bucket
        sizes = TransferConfig(_LARGEST_PLAIN_COPY, multipart_chunksize=_COPIED_PART_BYTES)
        with bucket.asking():
            bucket.client.copy(
                {"Bucket": bucket.name, "Key": source.path}, bucket.name, key, Config=sizes
            )
        made = bucket.find(key)
        if made is None or made.size != source.size:
            raise _not_as_written(key)
        if not (made.mark and made.mark == source.mark) and (
            self._digest(made) != self._digest(source)
        ):
            raise _not_as_written(key)

    def _digest(self, file: RemoteFile) -> bytes:
        digest = hashlib.sha256()
        for chunk in self._bucket.download(file):
            digest.update(chunk)
        return digest.digest()

    def _remove_drafts(self) -> None:
        for draft in list(self._bucket.objects(self._new)):
            if not draft.is_folder:
                self._remove(self._new + draft.path)

    def _remove(self, key: str) -> None:
        with self._bucket.asking():
            self._bucket.client.delete_object(Bucket=self._bucket.name, Key=key)


def _require_fit(key: str) -> None:
    """Refuse what no server takes, and what some would turn into the key of another object."""
    if not is_text(key):
        raise UsageError(f"The name {key} is not UTF-8, as S3 requires.", _BY_HAND)
    if len(key.encode()) > _LONGEST_KEY:
        raise UsageError(f"The name {key} is longer than S3's 1,024 bytes.", _BY_HAND)
    if {"", ".", ".."} & set(re.split(r"[/\\]", key)):
        raise UsageError(f"A server may not keep the name {key} as it is.", _BY_HAND)


def _not_as_written(key: str) -> InconclusiveError:
    return InconclusiveError(
        f"The server did not give back what was written to {key}.",
        "Look in its log, and run `icat repair` again.",
    )


def _parts(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """The last part is short, perhaps empty, and comes only once `chunks` has ended well."""
    held, count = bytearray(), 0
    for chunk in chunks:
        held += chunk
        while len(held) >= (size := _PART_BYTES << count // _PARTS_OF_A_SIZE):
            yield bytes(held[:size])
            del held[:size]
            count += 1
    yield bytes(held)


def _md5(data: bytes) -> str:
    """A bucket with Object Lock takes no upload without this."""
    return b64encode(hashlib.md5(data, usedforsecurity=False).digest()).decode()
