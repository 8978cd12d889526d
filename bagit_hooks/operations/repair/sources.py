"""Find the copies that hold the right bytes, and read those bytes with their digests checked."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import closing, suppress
from functools import partial

from bagit_hooks.operations.repair.plan import CopyPlan, Step
from bagit_hooks.reading.digests import CHUNK_BYTES
from bagit_hooks.reading.extraction import Extracted
from bagit_hooks.reading.orders import Reading
from bagit_hooks.reading.results import decode_path, reported
from bagit_hooks.reading.spill import Span, Spool
from bagit_hooks.stores.backends import backend_for
from bagit_hooks.stores.writing import WHOLE, Writer
from icat_plugin.base.errors import InconclusiveError, NotFoundError
from icat_plugin.base.home import Home

# Told each further count of bytes, and the place that they are from.
Advance = Callable[[int, str], None]
_SHA256_BYTES = 32


class _WrongBytesError(Exception):
    """A source gave other bytes than the recorded ones."""


class FileSources:
    """Where the files that some steps need can be had."""

    def __init__(self, steps: Iterable[Step]) -> None:
        self._wanted = {step.path: step for step in steps if step.is_lost and step.path != WHOLE}
        self._digests = {step.digest for step in self._wanted.values()}
        self._by_path: dict[str, str] = {}
        self._by_digest: dict[str, tuple[str, str]] = {}

    def look_through(self, place: str, reading: Reading) -> None:
        """Note what a copy that was read holds, under any name: a file may only be misplaced."""
        for row in reading.files() if self._wanted else ():
            if (digest := row[2][:_SHA256_BYTES].hex()) in self._digests:
                self._note(place, decode_path(row[0]), digest)

    def ask(self, home: Home, place: str, advance: Advance) -> None:
        """Read just the files that are still lacking from a copy, and note the right ones."""
        lacking = {p for p, step in self._wanted.items() if step.digest not in self._by_digest}
        if not lacking:
            return
        with (
            suppress(NotFoundError, InconclusiveError, OSError),
            closing(_read(home, place, lacking, advance)) as files,
        ):
            for path, chunks in files:
                with suppress(_WrongBytesError):
                    for chunk in _checked(chunks, self._wanted[path]):
                        advance(len(chunk), place)
                    self._note(place, path, self._wanted[path].digest)

    def assign(self, step: Step) -> Step:
        """The step with its source, if it needs one and there is one."""
        if not step.is_lost or step.path == WHOLE:
            return step
        if step.path in self._by_path:
            return step._replace(source=self._by_path[step.path], source_path=step.path)
        place, path = self._by_digest.get(step.digest, ("", ""))
        return step._replace(source=place, source_path=path)

    def _note(self, place: str, path: str, digest: str) -> None:
        self._by_digest.setdefault(digest, (place, path))
        if path in self._wanted and self._wanted[path].digest == digest:
            self._by_path.setdefault(path, place)


def digest_of_archive(home: Home, place: str, advance: Advance) -> tuple[str, int]:
    """The SHA-256 and size of the archive at a place. Nothing, if it cannot be read."""
    digest, size = hashlib.sha256(), 0
    try:
        for chunk in backend_for(place).read_archive(home, place, lambda _: None):
            digest.update(chunk)
            size += len(chunk)
            advance(len(chunk), place)
    except (NotFoundError, InconclusiveError, OSError):
        return "", 0
    return digest.hexdigest(), size


def stage_files(home: Home, steps: Iterable[Step], writer: Writer, advance: Advance) -> None:
    """Copy each step's bytes to the writer. Raises unless every one had its recorded digest."""
    by_source: dict[str, dict[str, list[Step]]] = defaultdict(lambda: defaultdict(list))
    for step in steps:
        if step.source:
            by_source[step.source][step.source_path].append(step)
        elif step.action == "make-folder":
            writer.stage_folder(step.path)
    for place, left in by_source.items():
        _stage_from(home, place, left, writer, advance)
        if left:
            what = f"{path} in {place}" if (path := next(iter(left))) else place
            raise InconclusiveError(
                f"The source {what} no longer gives the recorded bytes, so nothing was changed.",
                "Run `icat repair` again: it looks for another source.",
            )


def is_as_planned(home: Home, plan: CopyPlan, advance: Advance) -> bool:
    """Whether the bytes that a plan gives up are still those that were seen when it was made."""
    place = plan.copy.place
    if plan.verdict.result == "missing":
        return not backend_for(place).is_present(home, place, or_link=True)
    left = {step.path: step.found for step in plan.steps if step.found}
    if left:
        with closing(_read(home, place, set(left), advance)) as files:
            for path, chunks in files:
                digest = hashlib.sha256()
                for chunk in chunks:
                    digest.update(chunk)
                    advance(0, place)
                if left.get(path) == digest.hexdigest():
                    del left[path]
    return not left


def _read(home: Home, place: str, paths: Collection[str], advance: Advance) -> Extracted:
    backend = backend_for(place)
    if WHOLE in paths:
        yield WHOLE, backend.read_archive(home, place, lambda _: None)
    else:
        yield from backend.read_files(home, place, paths, lambda _: advance(0, place))


def _stage_from(
    home: Home, place: str, left: dict[str, list[Step]], writer: Writer, advance: Advance
) -> None:
    """Stage the files that one source gives right, and take them out of `left`."""
    with closing(_read(home, place, set(left), advance)) as files:
        for path, chunks in files:
            with suppress(_WrongBytesError):
                if path in left:
                    _stage_each(left[path], reported(chunks, lambda n: advance(n, place)), writer)
                    del left[path]


def _stage_each(steps: list[Step], chunks: Iterable[bytes], writer: Writer) -> None:
    if len(steps) == 1:
        writer.stage(steps[0].path, _checked(chunks, steps[0]))
        return
    with closing(Spool()) as spool:
        for chunk in _checked(chunks, steps[0]):
            spool.append(chunk)
        for step in steps:
            with spool.open(Span(0, spool.size)) as stream:
                again = iter(partial(stream.read, CHUNK_BYTES), b"")
                writer.stage(step.path, _checked(again, step))


def _checked(chunks: Iterable[bytes], step: Step) -> Iterator[bytes]:
    """Pass on the chunks, and raise unless they have the step's digest.

    The very bytes that are hashed, so that a source cannot change between check and use.
    """
    digest, size = hashlib.sha256(), 0
    for chunk in chunks:
        size += len(chunk)
        # An archive's size is not on record.
        if size > step.size and step.path != WHOLE:
            raise _WrongBytesError
        digest.update(chunk)
        yield chunk
    if digest.hexdigest() != step.digest:
        raise _WrongBytesError
