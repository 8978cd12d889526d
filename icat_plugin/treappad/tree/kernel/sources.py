"""The digest of the kernel's sources. The build runs this file alone, so it imports no ICAT."""

from hashlib import sha256
from pathlib import Path


def digest_of_sources(folder: Path) -> str:
    """What a kernel that was compiled from the sources in this folder carries as `SOURCES`."""
    sources = sorted(path for path in folder.iterdir() if path.suffix in (".pyx", ".pxi"))
    return sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
