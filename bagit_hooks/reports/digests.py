"""Write the recorded digests in forms that need no ICAT: for sha256sum, for hashdeep, or as CSV."""

import csv
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO

from bagit_hooks.packages.compare import ListedFiles
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.records import FIRST_ALGORITHM, RecordedFile, decode_file
from bagit_hooks.reading import bag_name
from bagit_hooks.reading.digests import DIGEST_SIZES
from bagit_hooks.reading.paths import is_under
from bagit_hooks.reading.results import encode_path
from bagit_hooks.reports.spreadsheet import as_cell
from icat_plugin.base.errors import EXIT_INCONCLUSIVE, EXIT_OK
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin
from icat_plugin.treappad import Token

_ALGORITHMS = tuple(dict.fromkeys((FIRST_ALGORITHM, *DIGEST_SIZES)))
_COLUMNS = ("id", "name", "version", "path", "size", *_ALGORITHMS)
_ESCAPES = str.maketrans({"\\": "\\\\", "\n": "\\n", "\r": "\\r"})


@dataclass
class Export:
    """What was written, and from which catalog."""

    token: str
    catalog: str
    packages: int = 0
    files: int = 0
    warnings: list[str] = field(default_factory=list)
    is_complete: bool = True

    @property
    def exit_code(self) -> int:
        """The command's exit status."""
        return EXIT_OK if self.is_complete and self.catalog != "inconclusive" else EXIT_INCONCLUSIVE


def export_digests(
    home: Home, ids: Sequence[str], form: str, out: IO[bytes], expect: Token | None = None
) -> Export:
    """Write the current version of these packages, or of all that are held.

    `form` is "sha256sum", "hashdeep" or "csv". Raises TamperedError if the catalog does not hold.
    """
    with Origin.open(home) as origin:
        verified, holdings = origin.verify(expect=expect), Holdings(origin)
        export = Export(str(verified.token), verified.result, warnings=list(verified.warnings))
        named = [holdings.get(one) for one in dict.fromkeys(ids)]
        packages = named or (one for one in holdings if not one.is_withdrawn)
        listed = ((one, _files(holdings, one, export)) for one in packages)
        if form == "csv":
            _write_csv(listed, out)
        else:
            files = _with_paths(listed, is_alone=len(named) == 1)
            lines = _hashdeep(files, export) if form == "hashdeep" else _sha256sum(files)
            out.writelines(map(encode_path, lines))
        export.warnings += holdings.warnings()
        export.is_complete = not holdings.too_new
        return export


_Listed = Iterable[tuple[Package, Iterator[RecordedFile]]]
_Files = Iterable[tuple[str, RecordedFile]]


def _files(holdings: Holdings, package: Package, export: Export) -> Iterator[RecordedFile]:
    package.require_known_format()
    export.packages += 1
    listed = ListedFiles(package.id, package.version, holdings.entries(package))
    for path, value in listed:
        export.files += 1
        yield decode_file(package.version, path, value)
    listed.require_sound()


def _with_paths(listed: _Listed, *, is_alone: bool) -> _Files:
    """Each file with the path under which it is listed.

    Among several packages, each one's paths start with its folder, which no other may have.
    """
    taken: set[str] = set()
    for package, files in listed:
        folder = "" if is_alone else _folder(package)
        while folder in taken:
            folder = f"{package.id}/{folder}"
        taken.add(folder)
        yield from ((folder + file.path, file) for file in files)


def _folder(package: Package) -> str:
    """Where its first copy lies in its store, or where that archive would be unpacked."""
    for copy in package.copies:
        if copy.root and is_under(copy.place, copy.root):
            below = copy.place[len(copy.root) :].lstrip("/")
            if copy.archive:
                below = os.path.join(os.path.dirname(below), bag_name(copy.place))
            return f"{below}/"
    return f"{package.id}/"


def _sha256sum(files: _Files) -> Iterator[str]:
    for path, file in files:
        # A lone hyphen would stand for the standard input.
        spelled = "./-" if path == "-" else path.translate(_ESCAPES)
        mark = "\\" if "\\" in spelled else ""
        yield f"{mark}{file.digests[FIRST_ALGORITHM]}  {spelled}\n"


def _hashdeep(files: _Files, export: Export) -> Iterator[str]:
    """The lines of a hashdeep file.

    Paths start with "./", as those that `hashdeep -r -l .` compares them with do.
    """
    yield "%%%% HASHDEEP-1.0\n%%%% size,sha256,filename\n"
    for path, file in files:
        is_split = "\n" in path or path.endswith("\r")
        if is_split:
            export.warnings.append(
                f"hashdeep cannot read a line break in a name, and will report {path} as moved."
            )
        spelled = path.translate(_ESCAPES) if is_split else path
        yield f"{file.size},{file.digests[FIRST_ALGORITHM]},./{spelled}\n"


def _write_csv(listed: _Listed, out: IO[bytes]) -> None:
    """Write a row for each file. An archive's own digests are in a row with no path."""
    text = io.TextIOWrapper(out, encoding="utf-8", newline="")
    try:
        writer = csv.DictWriter(text, _COLUMNS)
        writer.writeheader()
        for package, files in listed:
            own = {"id": as_cell(package.id), "name": as_cell(package.name)}
            own["version"] = package.version.number
            if package.version.archive:
                writer.writerow(own | package.version.archive)
            for file in files:
                writer.writerow(
                    own | {"path": as_cell(file.path), "size": file.size} | file.digests
                )
    finally:
        text.detach()
