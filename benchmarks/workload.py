"""The paper's workload, and the unit that makes timings from noisy machines comparable."""

import hashlib
import random
import resource
import time
from pathlib import Path

VALUE_SIZE = 25
_SUFFIXES = ("com", "org", "net", "edu")


def url_key(index: int) -> str:
    """A URL-like key of 31 to 71 bytes, 51 on average. Consecutive ones lie far apart."""
    noise = hashlib.blake2b(index.to_bytes(8), digest_size=32).hexdigest()
    path = noise[12 : 18 + int(noise[-4:], 16) % 41]
    return f"http://www.{noise[:9]}.{_SUFFIXES[index % 4]}/{path}"


def url_entries(start: int, stop: int) -> list[tuple[str, bytes]]:
    values = random.Random(start)
    return [(url_key(index), values.randbytes(VALUE_SIZE)) for index in range(start, stop)]


def hash_time(rounds: int = 100_000) -> float:
    """H: the seconds that one SHA-256 of 97 bytes takes from Python, just now.

    In processor time, so that other work on the machine cannot flatter a figure given in H.
    """
    block = bytes(97)
    started = time.process_time()
    for _ in range(rounds):
        hashlib.sha256(block).digest()
    return (time.process_time() - started) / rounds


def folder_size(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.iterdir())


def peak_memory_mib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
