"""Read evidence, and the package if there is one, with no home and no network."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from msgspec.structs import replace

from bagit_hooks.evidence import contents
from bagit_hooks.evidence.checking import Evidence, Payload, check_evidence, stamped_replies
from bagit_hooks.evidence.stamping import read_roots
from bagit_hooks.evidence.stamps import check_stamp
from bagit_hooks.evidence.vouching import Conclusion, Timestamps, conclude
from bagit_hooks.packages.compare import ListedFiles
from bagit_hooks.packages.judging import judge, order_for
from bagit_hooks.packages.verdict import Verdict
from bagit_hooks.reading import BagReading, decode_path, expected_bytes, read_bag
from bagit_hooks.reading.folders.ignoring import without_clutter
from bagit_hooks.reading.names import PAYLOAD_PREFIX
from bagit_hooks.stores.backends import existing_place
from bagit_hooks.stores.reading import read_place
from icat_plugin.base.errors import InconclusiveError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.peers.identity.site import Card
from icat_plugin.treappad import Token


def check_proof(
    path: Path,
    *,
    bag: Path | None = None,
    expect: Token | None = None,
    cards: Sequence[Card] = (),
    timestamp_roots: Sequence[Path] = (),
    progress: Callable[[int, int], None] = lambda _done, _total: None,
) -> Conclusion:
    """Check evidence, and say what it shows.

    Raises TamperedError if it does not hold. `progress` follows the bag's read.
    """
    place = existing_place(os.path.abspath(bag)) if bag else None
    roots = [root for file in timestamp_roots for root in read_roots(file)]
    with read_bag(path, keep=f"(?:{PAYLOAD_PREFIX}|{contents.TIMESTAMPS}).*") as reading:
        evidence = check_evidence(_payload(path, reading))
        stamped = Payload(_paths_under(contents.TIMESTAMPS, reading), reading.open_kept)
        replies = stamped_replies(evidence, stamped) if roots else ()
        checked = [check_stamp(reply, token, roots) for token, reply in replies]
        timestamps = Timestamps(len(stamped.paths), bool(roots), tuple(filter(None, checked)))
        verdict = _judge(evidence, place, progress) if place else None
        return conclude(evidence, verdict, expect, cards, timestamps)


def _paths_under(folder: str, reading: BagReading) -> set[str]:
    return {file.path for file in reading.files if file.path.startswith(folder)}


def _payload(path: Path, reading: BagReading) -> Payload:
    if reading.unreadable:
        raise InconclusiveError(f"The evidence could not be read: {reading.unreadable[0]}")
    paths = _paths_under(PAYLOAD_PREFIX, reading)
    if reading.is_complete and paths.isdisjoint(contents.FIXED_PATHS):
        raise UsageError(
            f"{path} is not evidence.", "Give what `icat prove` wrote, and the package with --bag."
        )
    if reading.faults:
        raise contents.altered(str(reading.faults[0]).removesuffix("."))
    return Payload(paths, reading.open_kept)


def _judge(evidence: Evidence, place: str, progress: Callable[[int, int], None]) -> Verdict:
    done, total = 0, expected_bytes(Path(place))

    def on_bytes(count: int) -> None:
        nonlocal done
        done += count
        progress(done, total)

    package = evidence.statement.package_at_version
    # Deep: a whole-file digest is the site's claim about an archive, and says nothing of the list.
    order = order_for(package, place, deep=True)
    with (
        tempfile.TemporaryDirectory() as empty,
        read_place(Home(Path(empty)), order, on_bytes) as reading,
    ):
        if not (package.version.folder and package.version.ignore):
            return judge(package, None, evidence.file_entries(), reading)

        def registered() -> Iterator[str]:
            listed = ListedFiles(package.id, package.version, evidence.file_entries())
            return (decode_path(path) for path, _ in listed)

        own = without_clutter(reading, (), package.version.ignore, registered)
        verdict = judge(package, None, evidence.file_entries(), own)
        patterns = ", ".join(package.version.ignore)
        note = f"That the folder holds nothing more: its record ignores files named {patterns}."
        return replace(verdict, warnings=(note,)) if own.facts.newly_ignored else verdict
