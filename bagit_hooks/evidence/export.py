"""Write the evidence for one package, as a bag in a folder or in a zip file."""

import hashlib
import os
import re
import shutil
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TypeAlias

from bagit_hooks.evidence import contents
from bagit_hooks.evidence.chain import encode_chain
from bagit_hooks.evidence.checking import noted_cards, signer_of
from bagit_hooks.evidence.contents import Statement
from bagit_hooks.evidence.enclosed import enclosed_files
from bagit_hooks.evidence.stamping import covering_replies, stamp_newest, timestamp_settings
from bagit_hooks.packages import keys
from bagit_hooks.packages.compare import ListedFiles
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.verdict import exit_code
from icat_plugin.base.errors import InconclusiveError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.times import format_date
from icat_plugin.origin import Origin
from icat_plugin.peers.protocol.statements import Receipt
from icat_plugin.peers.witnessing.known import receipts_at, receipts_for

# A proof is made and checked in memory, so a long list of files is cut into several.
PROOF_BYTES = 1 << 20

_BAGIT = b"BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n"

# Each file of the bag: its path, and its content in pieces.
_Files: TypeAlias = Iterator[tuple[str, Iterable[bytes]]]
_Create: TypeAlias = Callable[[str], IO[bytes]]


@dataclass(frozen=True)
class Proved:
    """What an export proved, and the receipts and timestamps that went with it."""

    statement: Statement
    receipts: list[Receipt]
    is_inconclusive: bool
    warnings: tuple[str, ...]
    timestamps: dict[int, bytes]

    @property
    def exit_code(self) -> int:
        """Non-zero if the export was inconclusive."""
        return exit_code(has_fault=False, is_inconclusive=self.is_inconclusive)


def write_zip(
    home: Home,
    package_id: str,
    out: IO[bytes],
    *,
    version: int | None = None,
    ask_peers: bool = True,
) -> Proved:
    """Write a package's evidence to a stream, as a zipped bag."""
    with Origin.open(home) as origin:
        proved = _prepare(origin, package_id, version, ask_peers)
        with zipfile.ZipFile(out, "w") as archive:

            def create(path: str) -> IO[bytes]:
                member = zipfile.ZipInfo(f"{_bag_name(package_id)}/{path}", time.localtime()[:6])
                member.compress_type, member.external_attr = zipfile.ZIP_DEFLATED, 0o100644 << 16
                return archive.open(member, "w", force_zip64=path == contents.FILES)

            _write_bag(create, _payload(origin, proved), proved.timestamps)
    return proved


def write_folder(
    home: Home, package_id: str, folder: Path, *, version: int | None = None
) -> Proved:
    """Write a package's evidence as a bag in a folder.

    The folder must be new or empty. A failure leaves nothing in it.
    """
    if os.path.lexists(folder) and (not folder.is_dir() or any(folder.iterdir())):
        raise UsageError(f"{folder} is there already.", "Give a new or empty folder.")
    with Origin.open(home) as origin:
        proved = _prepare(origin, package_id, version, ask_peers=True)
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".draft-") as draft:
            bag = Path(draft)

            def create(path: str) -> IO[bytes]:
                (bag / path).parent.mkdir(parents=True, exist_ok=True)
                return (bag / path).open("wb")

            _write_bag(create, _payload(origin, proved), proved.timestamps)
            for part in list(bag.iterdir()):
                shutil.move(part, folder)
    return proved


def _bag_name(package_id: str) -> str:
    return "evidence-" + (re.sub(r"[^A-Za-z0-9]+", "-", package_id)[:80].strip("-") or "package")


def _prepare(origin: Origin, package_id: str, number: int | None, ask_peers: bool) -> Proved:
    verified = origin.verify() if ask_peers else None
    current = Holdings(origin).get(package_id)
    current.require_known_format()
    number = current.version_numbered(number).number
    package = Holdings(origin, origin.token.number).load(package_id)
    if number not in package.versions:
        raise UsageError(f"Version {number} of {package_id} is not sealed yet.", "Run `icat seal`.")
    version = package.versions[number]
    record = origin.history.record
    statement = Statement(package, version, origin.token, record(0), record(version.snapshot))
    receipts = _receipts(origin, statement)
    warnings = list(verified.warnings) if verified and verified.result != "unwitnessed" else []
    if current.is_pending:
        warnings.append("The package's latest events are not sealed yet, and so are left out.")
    if not receipts:
        warnings.append(
            "No verifier's receipt covers this version. To check the evidence, its reader will "
            "need a token from elsewhere."
        )
    is_inconclusive = verified is not None and verified.result == "inconclusive"
    span = (statement.sealed.number, statement.token.number)
    timestamps = covering_replies(origin, *span)
    if ask_peers and not timestamps and timestamp_settings(origin.home).url:
        try:
            stamp_newest(origin)
            timestamps = covering_replies(origin, *span)
        except (InconclusiveError, UsageError, OSError) as error:
            warnings.append(f"The evidence has no timestamp. {error}")
    return Proved(statement, receipts, is_inconclusive, tuple(warnings), timestamps)


def _receipts(origin: Origin, statement: Statement) -> list[Receipt]:
    """Choose the receipts to enclose.

    Each peer's earliest, which dates the version, and its latest, which covers the rest.
    """
    history = origin.history
    cards = noted_cards(history.noted_records())
    kept = receipts_for(origin.home, statement.sealed.number)
    return [
        receipt
        for receipt in dict.fromkeys([*kept, *receipts_at(origin.home, statement.token)])
        if history.extends(receipt.token) and signer_of(receipt, cards)
    ]


def _payload(origin: Origin, proved: Proved) -> _Files:
    statement = proved.statement
    sealed, head = statement.sealed.number, keys.head_range(statement.package.id)
    yield contents.PACKAGE, [contents.encode_package(statement)]
    yield contents.RECEIPTS, [contents.encode_receipts(proved.receipts)]
    yield contents.HISTORY, encode_chain(origin.history.records(), {sealed, statement.token.number})
    yield contents.HEAD_WHEN_SEALED, [origin.prove(*head, sealed)]
    yield contents.HEAD_NOW, [origin.prove(*head)]
    low, high = keys.files_range(statement.package.id, statement.version.number)
    cuts = [low]
    yield contents.FILES, _file_lines(origin, statement, cuts)
    for number, bounds in enumerate(zip(cuts, [*cuts[1:], high], strict=True), start=1):
        yield contents.files_proof(number), [origin.prove(*bounds)]


def _file_lines(origin: Origin, statement: Statement, cuts: list[bytes]) -> Iterator[bytes]:
    """The lines of the readable list of files.

    On the way, it adds to `cuts` the key at which each further proof is to begin.
    """
    package, version = statement.package, statement.version
    prefix, high = keys.files_range(package.id, version.number)
    listed = ListedFiles(package.id, version, origin.scan(prefix, high, origin.token.number))
    size = 0
    for path, value in listed:
        if size >= PROOF_BYTES:
            cuts.append(prefix + path)
            size = 0
        size += len(prefix) + len(path) + len(value)
        yield contents.encode_file(version, path, value)
    listed.require_sound()


def _write_bag(create: _Create, payload: _Files, timestamps: dict[int, bytes]) -> None:
    """Write the payload and the tag files.

    By hand, since the bagit library changes the working directory of the whole process.
    """
    manifest, size, count = _write_files(create, payload)
    today = format_date(time.time())
    info = f"Bag-Software-Agent: ICAT\nBagging-Date: {today}\nPayload-Oxum: {size}.{count}\n"
    tags = {
        "bagit.txt": _BAGIT,
        "bag-info.txt": info.encode(),
        **enclosed_files(),
        "manifest-sha256.txt": manifest,
        **{contents.timestamp_path(number): reply for number, reply in timestamps.items()},
    }
    tag_manifest, _, _ = _write_files(create, ((path, [data]) for path, data in tags.items()))
    with create("tagmanifest-sha256.txt") as file:
        file.write(tag_manifest)


def _write_files(create: _Create, files: _Files) -> tuple[bytes, int, int]:
    """Write the files. Returns their manifest, their size and their number."""
    lines, size = [], 0
    for path, pieces in files:
        digest = hashlib.sha256()
        with create(path) as file:
            for piece in pieces:
                digest.update(piece)
                size += file.write(piece)
        lines.append(f"{digest.hexdigest()}  {path}\n")
    return "".join(lines).encode(), size, len(lines)
