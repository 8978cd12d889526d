"""The tag files that every evidence bag carries, so that it can be checked without ICAT.

`check.py` shares no code with ICAT, and may import only Python's standard library. A change to the
format of evidence changes it, `SPECIFICATION.txt` and docs/evidence-vectors.json together.
"""

from importlib.resources import files


def enclosed_files() -> dict[str, bytes]:
    """Each file's content, by its path in the bag."""
    names = ("README.txt", "SPECIFICATION.txt", "check.py")
    return {name: files(__name__).joinpath(name).read_bytes() for name in names}
