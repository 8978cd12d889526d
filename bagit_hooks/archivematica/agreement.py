"""Compare what a package's own metadata states with what was read. No I/O."""

import unicodedata
from collections.abc import Iterable, Iterator
from urllib.parse import unquote, unquote_plus

from bagit_hooks.archivematica.mets import Digest, Statements
from bagit_hooks.places.orders import Reading
from bagit_hooks.reading.digests import algorithm_name, digest_slices
from bagit_hooks.reading.results import decode_path


def algorithms_of(digests: Iterable[Digest]) -> set[str]:
    """A digest in an algorithm that cannot be computed is as good as absent."""
    return {name for digest in digests if (name := algorithm_name(digest.algorithm))}


def file_disagreements(statements: Statements, reading: Reading) -> Iterator[str]:
    """The reading must have every algorithm that the statements use."""
    stated = [(_spellings(location), digests) for location, digests in statements.by_file()]
    found = _files_named({path for spellings, _ in stated for path in spellings}, reading)
    slices = digest_slices(reading.facts.algorithms)
    for spellings, digests in stated:
        path = next((path for path in spellings if path in found), None)
        if path is None:
            yield f"{spellings[0]} has a digest in the METS file, but is not in the package."
        else:
            actual = {name: found[path][at].hex() for name, at in slices.items()}
            yield from mismatches(path, actual, "the METS file", digests)


def mismatches(
    subject: str, actual: dict[str, str], source: str, stated: Iterable[Digest]
) -> Iterator[str]:
    for algorithm, value in sorted(stated):
        name = algorithm_name(algorithm)
        if name and actual[name] != value:
            yield f"{subject} has the {name} {actual[name]}, but {source} says {value}."


def _spellings(location: str) -> list[str]:
    """Ingest writes a location as it is and reingest URL-encodes it. The likeliest is first."""
    paths = [f"data/{read(location)}" for read in (str, unquote, unquote_plus)]
    return list(dict.fromkeys([*paths, *map(_composed, paths)]))


def _files_named(wanted: set[str], reading: Reading) -> dict[str, bytes]:
    """The joined digests of the wanted files. A name stored in another Unicode form counts too."""
    found: dict[str, bytes] = {}
    for stored, _, digests in reading.files():
        path = decode_path(stored)
        if path in wanted:
            found[path] = digests
        elif _composed(path) in wanted:
            found.setdefault(_composed(path), digests)
    return found


def _composed(path: str) -> str:
    return unicodedata.normalize("NFC", path)
