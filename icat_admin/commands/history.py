from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.errors import NotFoundError
from icat_plugin.base.home import Home
from icat_plugin.base.times import format_iso, format_local

if TYPE_CHECKING:
    from bagit_hooks.packages.holdings import Holdings
    from bagit_hooks.packages.package import Package
    from bagit_hooks.packages.records import Event, RecordedFile
    from icat_plugin.treappad import History


@click.command("history")
@click.argument("package_id", metavar="ID")
@click.argument("path", required=False)
@reporting
def command(home: Home, package_id: str, path: str | None) -> Outcome:
    """Show what has happened to a package, and who did it.

    With the PATH of a file, such as data/objects/a.tif, it also shows that file in each version.
    """
    import msgspec

    from bagit_hooks.packages.holdings import Holdings
    from icat_plugin.origin import Origin

    with Origin.open(home) as origin:
        holdings = Holdings(origin)
        package = holdings.get(package_id)
        files = {} if path is None else _file_by_version(holdings, package, path)
        events = [_describe(event, origin.history) for event in package.events]
    for event, described in zip(package.events, events, strict=True):
        if event.version in files:
            described["file"] = msgspec.to_builtins(files[event.version])
    data = {
        "id": package.id,
        "events": events,
        "marks": msgspec.to_builtins(package.marks),
        "irregular": package.irregular,
    }
    return Outcome(data, _lines(package, files))


def _file_by_version(
    holdings: "Holdings", package: "Package", path: str
) -> "dict[int, RecordedFile | None]":
    files = {number: holdings.file(package, path, number) for number in package.versions}
    if not any(files.values()):
        raise NotFoundError(
            f"No version of {package.id} has the file {path}.", "`icat list ID` shows its files."
        )
    return files


def _describe(event: "Event", history: "History") -> dict[str, object]:
    import msgspec

    names = ("kind", "who", "reason", "snapshot", "version", "place", "old_place", "algorithm")
    return {name: getattr(event, name) or None for name in names} | {
        "time": format_iso(event.time),
        "sealed": event.snapshot and format_iso(history.record(event.snapshot).time),
        "marks": msgspec.to_builtins(event.marks),
    }


def _lines(package: "Package", files: "dict[int, RecordedFile | None]") -> Iterator[str]:
    from bagit_hooks.packages.additions import describe_event
    from icat_admin.summaries import indented, warning_lines

    for event in package.events:
        snapshot = "pending" if event.snapshot is None else f"snapshot {event.snapshot}"
        yield f"{format_local(event.time)}  {snapshot}  {describe_event(event)}"
        yield from indented(event.marks)
        if file := files.get(event.version):
            yield f"    {file.path}: {file.size:,} bytes"
            shown = [event.algorithm] if event.algorithm in file.digests else file.digests
            yield from indented(f"{name} {file.digests[name]}" for name in shown)
        elif event.version in files:
            yield "    The file is not in this version."
    yield from warning_lines(package.irregular)
