from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.errors import NotFoundError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted

if TYPE_CHECKING:
    from bagit_hooks.packages.holdings import Holdings
    from bagit_hooks.packages.package import Package


@click.command("list")
@click.argument("package_id", metavar="[ID]", required=False)
@click.option("--version", type=click.IntRange(min=1), metavar="N", help="An earlier version.")
@reporting
def command(home: Home, package_id: str | None, version: int | None) -> Outcome:
    """List the packages, or one package's files."""
    from bagit_hooks.packages.holdings import Holdings
    from icat_plugin.origin import Origin

    if version and package_id is None:
        raise UsageError("--version needs a package's id.")
    try:
        origin = click.get_current_context().with_resource(Origin.open(home))
    except NotFoundError as error:
        if package_id is not None:
            raise
        return Outcome({"packages": []}, [error.message, error.hint])
    holdings = Holdings(origin)
    if package_id is None:
        data = {"packages": map(_describe, holdings), "warnings": holdings.warnings()}
        return Outcome(data, _package_lines(holdings))
    return _files(holdings, holdings.get(package_id), version)


def _describe(package: "Package") -> dict[str, object]:
    import msgspec

    return {
        "id": package.id,
        "version": package.version.number,
        "file_count": package.version.files,
        "bytes": package.version.bytes,
        "places": [copy.place for copy in package.copies],
        "withdrawn": package.is_withdrawn,
        "pending": package.is_pending,
        "marks": msgspec.to_builtins(package.marks),
    }


def _package_lines(packages: "Holdings") -> Iterator[str]:
    from icat_admin.summaries import indented, warning_lines
    from icat_plugin.base.units import format_size

    total = 0
    for package in packages:
        total += 1
        version = package.version
        facts = [counted(version.files, "file"), format_size(version.bytes)]
        facts += [f"version {version.number}"] * (version.number > 1)
        facts += ["withdrawn"] * package.is_withdrawn + ["pending"] * package.is_pending
        yield f"{package.id}  ({', '.join(facts)})"
        yield from indented(copy.place for copy in package.copies)
        yield from indented(package.marks)
    yield f"{counted(total, 'package')}."
    yield from warning_lines(packages.warnings())


def _files(holdings: "Holdings", package: "Package", number: int | None) -> Outcome:
    import msgspec

    files = holdings.files(package, number)
    version = package.versions[number] if number else package.version

    def lines() -> Iterator[str]:
        yield from (f"{file.digests['sha256']}  {file.size:>12}  {file.path}" for file in files)
        yield f"{counted(version.files, 'file')} in version {version.number} of {package.id}."
        yield from map(str, package.marks)

    data = _describe(package) | {
        "version": version.number,
        "file_count": version.files,
        "bytes": version.bytes,
        "archive": version.archive,
        "files": map(msgspec.to_builtins, files),
    }
    return Outcome(data, lines())
