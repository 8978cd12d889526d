"""Digest algorithms, and hashing a run of chunks with several at once."""

import hashlib
import re
from collections.abc import Iterable
from concurrent.futures import Executor, Future
from functools import partial

from icat_plugin.base.errors import UsageError

ALGORITHMS = (
    "blake2b",
    "blake2s",
    "md5",
    "sha1",
    "sha224",
    "sha256",
    "sha384",
    "sha3_224",
    "sha3_256",
    "sha3_384",
    "sha3_512",
    "sha512",
)
# RFC 8493 section 2.4 names these four, so nearly every manifest uses one of them.
USUAL_ALGORITHMS = ("md5", "sha1", "sha256", "sha512")
CHUNK_BYTES = 1 << 20
# Below this, handing a chunk to a thread costs more than hashing it.
_WORTH_A_THREAD = 256 << 10

# The flag lets a system in FIPS mode check old md5 manifests; SHA-256 is always computed too.
_NEW_HASH = {name: partial(getattr(hashlib, name), usedforsecurity=False) for name in ALGORITHMS}
DIGEST_SIZES: dict[str, int] = {name: new().digest_size for name, new in _NEW_HASH.items()}
_SPELLINGS = {name.replace("_", ""): name for name in ALGORITHMS} | {
    "blake2b512": "blake2b",
    "blake2s256": "blake2s",
}


def algorithm_name(spelling: str) -> str | None:
    """hashlib's name for an algorithm however it is spelled, or None if it is not supported."""
    return _SPELLINGS.get(re.sub(r"[-_ ]", "", spelling.lower()))


def with_sha256(spellings: Iterable[str]) -> tuple[str, ...]:
    """The algorithms in their standard order, with the one that is always computed."""
    names = {"sha256"}
    for spelling in spellings:
        name = algorithm_name(spelling)
        if name is None:
            raise UsageError(
                f"Unknown digest algorithm {spelling}.", f"Choose from {', '.join(ALGORITHMS)}."
            )
        names.add(name)
    return tuple(sorted(names))


def digest_slices(algorithms: Iterable[str]) -> dict[str, slice]:
    """Where each algorithm's digest lies when all are joined in order."""
    slices, start = {}, 0
    for name in algorithms:
        slices[name] = slice(start, start + DIGEST_SIZES[name])
        start += DIGEST_SIZES[name]
    return slices


class Hasher:
    """Computes several digests of one run of bytes.

    Given threads, it hashes each large chunk while the caller fetches the next.
    """

    def __init__(self, algorithms: Iterable[str], threads: Executor | None = None) -> None:
        self._hashes = [_NEW_HASH[name]() for name in algorithms]
        self._threads = threads
        self._running: list[Future[None]] = []
        self.size = 0

    def update(self, chunk: bytes) -> None:
        """Add a chunk to every digest. A large chunk may be hashed on other threads."""
        self._wait()
        self.size += len(chunk)
        if self._threads and len(chunk) >= _WORTH_A_THREAD:
            self._running = [self._threads.submit(each.update, chunk) for each in self._hashes]
        else:
            for each in self._hashes:
                each.update(chunk)

    def digests(self) -> bytes:
        """All the digests, joined in the order of the algorithms."""
        self._wait()
        return b"".join([each.digest() for each in self._hashes])

    def _wait(self) -> None:
        while self._running:
            self._running.pop().result()
