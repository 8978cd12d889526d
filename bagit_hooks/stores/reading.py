"""Read the package at a place. It takes settings from the home, and needs no catalog or key."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from bagit_hooks import reading as bags
from bagit_hooks.reading.digests import digest_slices
from bagit_hooks.reading.results import FileTable, Row
from bagit_hooks.stores.orders import Fetched, OnBytes, Reader, ReadFacts, Reading, ReadOrder
from bagit_hooks.stores.paths import SERVICE_PREFIX, is_path, locate
from icat_plugin.base.errors import InconclusiveError, NotFoundError, UsageError
from icat_plugin.base.home import Home


def read_place(home: Home, order: ReadOrder, on_bytes: OnBytes) -> Reading:
    """A package that is absent, unreadable or invalid is an answer here, not an error."""
    return local_reader(home)(order, on_bytes)


def local_reader(home: Home) -> Reader:
    return partial(_read, home, bags.ReadingConfig.load(home))


def _read(home: Home, config: bags.ReadingConfig, order: ReadOrder, on_bytes: OnBytes) -> Reading:
    try:
        with _fetch(home, order.place, on_bytes) as fetched:
            on_read = (lambda _: on_bytes(0)) if fetched.is_spooled else on_bytes
            whole = _read_whole(order, fetched, on_read)
            if whole is not None:
                return whole
            bag = _read_files(order, fetched, on_read, config)
        read_again = partial(_read, home, config, on_bytes=on_bytes)
        return _cross_checked(home, order, bag, _describe(bag, order, fetched), read_again)
    except NotFoundError as error:
        return Reading(ReadFacts("absent", "" if is_path(order.place) else error.message))
    except (InconclusiveError, UsageError) as error:
        return Reading(ReadFacts("failed", str(error)))


def _fetch(home: Home, place: str, on_bytes: OnBytes) -> AbstractContextManager[Fetched]:
    if is_path(place):
        return nullcontext(Fetched(Path(locate(place))))
    # Archivematica's modules are slow to import, and most sites never need them.
    from bagit_hooks.archivematica.source import fetch

    return fetch(home, place.removeprefix(SERVICE_PREFIX), on_bytes)


def _cross_checked(
    home: Home,
    order: ReadOrder,
    bag: bags.BagReading,
    reading: Reading,
    read: Callable[[ReadOrder], Reading],
) -> Reading:
    """An AIP that is to be recorded is compared with its METS and pointer files too."""
    is_aip = bag.mets_path or not is_path(order.place)
    if not (order.validate and is_aip and bag.is_complete and not bag.unreadable):
        return reading
    from bagit_hooks.archivematica.crosscheck import disagreements

    warnings = list(reading.facts.warnings)
    mets = None
    if bag.mets_path in bag.kept.spans:
        mets = bag.open_kept(bag.mets_path)
    elif bag.mets_path:
        warnings.append("The METS file is a hard link, so its digests could not be compared.")
    found = disagreements(home, order.place, mets, reading, read, warnings.append)
    facts = replace(reading.facts, disagreements=tuple(found), warnings=tuple(warnings))
    return Reading(facts, reading.files, reading.close)


def _read_whole(order: ReadOrder, fetched: Fetched, on_bytes: OnBytes) -> Reading | None:
    """The short answer, for an archive that is byte for byte the expected one."""
    path = fetched.content
    if not order.archive or fetched.is_generated or not isinstance(path, Path):
        return None
    if not os.path.isfile(path):
        return None
    found = _in_hex(bags.digest_archive(path, tuple(order.archive), progress=on_bytes).digests)
    return Reading(ReadFacts("whole", archive=found)) if found == order.archive else None


def _read_files(
    order: ReadOrder, fetched: Fetched, on_bytes: OnBytes, config: bags.ReadingConfig
) -> bags.BagReading:
    options: dict[str, Any] = {
        "validate": order.validate,
        "algorithms": order.algorithms,
        "progress": on_bytes,
        "keep": bags.METS_PATTERN if order.validate else "",
        "config": config,
    }
    if isinstance(fetched.content, Path):
        return bags.read_bag(fetched.content, **options)
    return bags.read_stream(fetched.content, order.place, **options)


def _describe(bag: bags.BagReading, order: ReadOrder, fetched: Fetched) -> Reading:
    algorithms = tuple(dict.fromkeys(("sha256", *order.algorithms, *bag.algorithms)))
    facts = ReadFacts(
        "listed",
        algorithms=algorithms,
        archive=_in_hex(bag.archive.digests) if bag.archive and not fetched.is_generated else {},
        is_validated=order.validate,
        is_complete=bag.is_complete,
        faults=tuple(map(str, bag.faults)),
        warnings=tuple(map(str, bag.warnings)),
        irregular={problem.path: str(problem) for problem in bag.irregular},
        unreadable={problem.path: str(problem) for problem in bag.unreadable},
        aip_uuid=bag.aip_uuid or "",
    )
    if algorithms == bag.algorithms:
        return Reading(facts, bag.files.rows, bag.close)
    return Reading(facts, partial(_reordered, bag.files, algorithms), bag.close)


def _reordered(table: FileTable, algorithms: tuple[str, ...]) -> Iterator[Row]:
    slices = list(map(digest_slices(table.algorithms).__getitem__, algorithms))
    for path, size, digests in table.rows():
        yield path, size, b"".join([digests[at] for at in slices])


def _in_hex(digests: dict[str, bytes]) -> dict[str, str]:
    return {name: digest.hex() for name, digest in digests.items()}
