"""Check an AIP against the digests that Archivematica noted when it made it.

Someone who rewrites a file and the manifests may overlook these. So a disagreement can show
tampering from before it was registered, though agreement proves nothing.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import zip_longest
from typing import BinaryIO
from urllib.parse import unquote, unquote_plus

from msgspec.structs import replace

from bagit_hooks.archivematica.mets import Digest, Statements, read_statements
from bagit_hooks.archivematica.records import METADATA_FOLDER, is_filed_under
from bagit_hooks.archivematica.settings import load_settings
from bagit_hooks.packages.keys import normal_form
from bagit_hooks.reading import BagReading
from bagit_hooks.reading.digests import CHUNK_BYTES, algorithm_name, digest_slices
from bagit_hooks.reading.names import UUID_PATTERN
from bagit_hooks.reading.orders import Reading, ReadOrder
from bagit_hooks.reading.results import decode_path
from icat_plugin.base.errors import InconclusiveError, NotFoundError, UsageError
from icat_plugin.base.home import Home

# The disagreements go into one catalog entry, whose size is limited.
_MOST_LISTED = 20
_LONGEST_LISTED = 500

# A sentence if the service holds it as another AIP, and the statements of its pointer file.
_Answer = tuple[list[str], Statements]
_Warn = Callable[[str], None]


def algorithms_of(digests: Iterable[Digest]) -> set[str]:
    """The digests' algorithms, less any that cannot be computed."""
    return {name for digest in digests if (name := algorithm_name(digest.algorithm))}


def file_disagreements(statements: Statements, reading: Reading, warn: _Warn) -> Iterator[str]:
    """A sentence for each file that is absent or differs from what the METS file states.

    Metadata files that differ get only a warning, since a reingest replaces them and keeps their
    old digests. The reading must have every algorithm that the statements use.
    """
    stated = [(_spellings(location), digests) for location, digests in statements.by_file()]
    metadata = {_spellings(location)[0] for location in statements.metadata}
    replaced = []
    found = _files_named({path for spellings, _ in stated for path in spellings}, reading)
    slices = digest_slices(reading.facts.algorithms)
    for spellings, digests in stated:
        path = next((path for path in spellings if path in found), None)
        if path is None:
            yield f"{spellings[0]} has a digest in the METS file, but is not in the package."
            continue
        actual = {name: found[path][at].hex() for name, at in slices.items()}
        differing = list(mismatches(path, actual, "the METS file", digests))
        if differing and spellings[0] in metadata and path.startswith(METADATA_FOLDER):
            replaced.append(path)
        else:
            yield from differing
    if replaced:
        warn(
            f"The METS file has another digest for {', '.join(_shortened(replaced))}. A metadata "
            "reingest leaves the old digest there, so check that there was one."
        )


def mismatches(
    subject: str, actual: dict[str, str], source: str, stated: Iterable[Digest]
) -> Iterator[str]:
    """A sentence for each digest that `source` states and the subject does not have."""
    for algorithm, value in sorted(stated):
        name = algorithm_name(algorithm)
        if name and actual[name] != value:
            yield f"{subject} has the {name} {actual[name]}, but {source} says {value}."


def _spellings(location: str) -> list[str]:
    """The paths that a location in a METS file may stand for.

    Ingest writes a location as it is and reingest URL-encodes it. The likeliest is first.
    """
    paths = [f"data/{read(location)}" for read in (str, unquote, unquote_plus)]
    return list(dict.fromkeys([*paths, *map(normal_form, paths)]))


def _files_named(wanted: set[str], reading: Reading) -> dict[str, bytes]:
    """The joined digests of the wanted files. A name stored in another Unicode form counts too."""
    found: dict[str, bytes] = {}
    for stored, _, digests in reading.files():
        path = decode_path(stored)
        if path in wanted:
            found[path] = digests
        elif normal_form(path) in wanted:
            found.setdefault(normal_form(path), digests)
    return found


def cross_checked(
    place: str,
    bag: BagReading,
    reading: Reading,
    read_again: Callable[[ReadOrder], Reading],
    ask: Callable[[Reading, _Warn], _Answer] = lambda *_: ([], Statements()),
) -> Reading:
    """The reading, with a sentence for each disagreement. `ask` gives the service's word on it."""
    warnings = list(reading.facts.warnings)
    mets = None
    if bag.mets_path in bag.kept.spans:
        mets = bag.open_kept(bag.mets_path)
    elif bag.mets_path:
        warnings.append("The METS file is a hard link, so its digests could not be compared.")
    answer = ask(reading, warnings.append)
    found = _disagreements(place, mets, answer, reading, read_again, warnings.append)
    facts = replace(reading.facts, disagreements=tuple(found), warnings=tuple(warnings))
    return Reading(facts, reading.files, reading.close)


def ask_about_file(home: Home, path: str, reading: Reading, warn: _Warn) -> _Answer:
    """The service's word on an archive that was named by its path, if that is the service's own."""
    try:
        if reading.facts.archive and (uuid := _stored_as(home, path)):
            return ask_service(home, uuid, reading)
    except (InconclusiveError, UsageError) as error:
        # A bag that is at hand does not go unprotected because the service is away.
        warn(f"It was not compared with its pointer file. {error.message}")
    return [], Statements()


def _disagreements(
    place: str,
    mets: BinaryIO | None,
    answer: _Answer,
    reading: Reading,
    read_again: Callable[[ReadOrder], Reading],
    warn: _Warn,
) -> list[str]:
    """Compare the package with its METS file and its pointer file.

    A sentence for each. What is absent gives none, and what cannot be parsed a warning.
    """
    misplaced, pointer = answer
    files = read_statements(iter(partial(mets.read, CHUNK_BYTES), b"")) if mets else Statements()
    for name, statements in (("METS", files), ("pointer", pointer)):
        if statements.flaw:
            warn(f"The {name} file {statements.flaw}, so not all its digests could be compared.")
    lacking = algorithms_of(files.all_digests()) - set(reading.facts.algorithms)
    lacking |= algorithms_of(pointer.all_digests()) - reading.facts.archive.keys()
    with _with_algorithms(place, reading, lacking, read_again) as full:
        whole = mismatches(
            "The archive", full.facts.archive, "its pointer file", pointer.all_digests()
        )
        return _shortened([*misplaced, *file_disagreements(files, full, warn), *whole])


def _stored_as(home: Home, path: str) -> str | None:
    """The service's UUID for this very file. Another copy may rightly be packed another way."""
    settings, uuids = load_settings(home), re.findall(UUID_PATTERN, os.path.basename(path))
    if not settings.url or not uuids or not is_filed_under(uuids[-1], os.path.dirname(path)):
        return None
    from bagit_hooks.archivematica.client import connect
    from bagit_hooks.archivematica.source import mounted_path

    record = connect(settings).record(uuids[-1])
    if record is None or not record.is_stored:
        return None
    with suppress(NotFoundError, OSError, ValueError):
        if os.path.samefile(
            path, mounted_path(settings.mounted, record) or record.current_full_path
        ):
            return record.uuid
    return None


def ask_service(home: Home, uuid: str, reading: Reading) -> _Answer:
    """A sentence if this is another AIP altogether, and the pointer file's statements."""
    from bagit_hooks.archivematica.client import connect

    client = connect(load_settings(home))
    record, named, misplaced = client.record(uuid), reading.facts.aip_uuid, []
    if record and named and named != record.package_id:
        misplaced = [f"It is stored as {record.package_id}, but holds the METS file of {named}."]
    pointer = client.pointer_file(uuid) if reading.facts.archive else None
    return misplaced, Statements() if pointer is None else read_statements([pointer])


@contextmanager
def _with_algorithms(
    place: str, reading: Reading, lacking: set[str], read: Callable[[ReadOrder], Reading]
) -> Iterator[Reading]:
    """The reading, or a second one if the metadata uses algorithms that the manifests do not."""
    if not lacking:
        yield reading
        return
    order = ReadOrder(place, tuple(sorted(lacking.union(reading.facts.algorithms))))
    with read(order) as again:
        if again.facts.outcome != "listed":
            raise InconclusiveError(again.facts.cause or f"{place} went away while it was read.")
        if any(one != other for one, other in zip_longest(_contents(reading), _contents(again))):
            raise InconclusiveError(f"{place} changed while it was read.", "Try again.")
        yield again


def _contents(reading: Reading) -> Iterator[tuple[bytes, bytes]]:
    sha256 = digest_slices(reading.facts.algorithms)["sha256"]
    yield b"", reading.facts.archive.get("sha256", "").encode()
    yield from ((path, digests[sha256]) for path, _, digests in reading.files())


def _shortened(found: list[str]) -> list[str]:
    listed = [sentence[:_LONGEST_LISTED] for sentence in found[:_MOST_LISTED]]
    more = len(found) - len(listed)
    return [*listed, f"And {more:,} more."] if more else listed
