from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.errors import NotFoundError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted

if TYPE_CHECKING:
    from bagit_hooks.packages.holdings import Holdings
    from bagit_hooks.reports.listing import Listed

_STATES = ("ok", "damaged", "missing", "review", "unchecked", "never")


@click.command("list")
@click.argument("package_id", metavar="[ID]", required=False)
@click.option(
    "--version",
    type=click.IntRange(min=1),
    metavar="N",
    help="With an ID, list the files of this version. Default: the current one.",
)
@click.option("--store", metavar="NAME", help="List only packages with a copy in this store.")
@click.option(
    "--state",
    type=click.Choice([*_STATES, "overdue", "marked", "withdrawn"]),
    help="List only packages with a copy in this state. The first five are audit results, "
    "and `never` means never audited.",
)
@click.option(
    "--short-of-copies",
    is_flag=True,
    help="List only packages with fewer good copies than the setting copies.minimum.",
)
@reporting
def command(
    home: Home,
    package_id: str | None,
    version: int | None,
    store: str | None,
    state: str | None,
    short_of_copies: bool,
) -> Outcome:
    """List the packages, or one package's files."""
    from bagit_hooks.audit_log.log import AuditLog
    from bagit_hooks.reports.listing import Listing
    from icat_plugin.origin import Origin

    if version and package_id is None:
        raise UsageError("--version needs a package's id.")
    if package_id is not None and (store is not None or state or short_of_copies):
        raise UsageError(
            "A package's id cannot be combined with --store, --state or --short-of-copies."
        )
    keep = click.get_current_context().with_resource
    try:
        origin = keep(Origin.open(home))
    except NotFoundError as error:
        if package_id is not None:
            raise
        return Outcome({"packages": []}, [error.message, error.hint])
    listing = Listing(origin, keep(AuditLog(home, is_optional=True)))
    if package_id is not None:
        return _files(listing.holdings, listing.one(package_id), version)
    found = listing.packages(store=store, state=state, short_of_copies=short_of_copies)
    data = {"packages": map(_describe, found), "warnings": listing.warnings()}
    return Outcome(data, _package_lines(found, listing.minimum, listing.warnings()))


def _describe(listed: "Listed") -> dict[str, object]:
    import msgspec

    package, copies, same_files = listed
    return {
        "id": package.id,
        "name": package.name,
        "version": package.version.number,
        "file_count": package.version.files,
        "bytes": package.version.bytes,
        "places": [copy.place for copy in package.copies],
        "withdrawn": package.is_withdrawn,
        "pending": package.is_pending,
        "marks": msgspec.to_builtins(package.marks),
        "good_copies": copies.good,
        "last_checked": copies.last_checked,
        "copies": [
            {"place": one.place, "result": one.result, "holds_version": one.holds or None}
            for one in copies.states
        ],
        "same_files_as": same_files,
    }


def _package_lines(
    found: "Iterable[Listed]", minimum: int, warnings: Iterable[str]
) -> Iterator[str]:
    from icat_admin.summaries import indented, warning_lines
    from icat_plugin.base.times import format_local
    from icat_plugin.base.units import format_size

    total = 0
    for listed in found:
        total += 1
        package, copies, same_files = listed
        version = package.version
        facts = [counted(version.files, "file"), format_size(version.bytes)]
        facts += [f"version {version.number}"] * (version.number > 1)
        facts += ["withdrawn"] * package.is_withdrawn + ["pending"] * package.is_pending
        if package.copies and (minimum > 1 or not copies.good):
            facts.append(f"{counted(copies.good, 'good copy', 'good copies')} of {minimum} wanted")
        if copies.last_checked:
            facts.append(f"checked {format_local(copies.last_checked)}")
        name = "" if package.name == package.id.rpartition("/")[2] else f"  {package.name}"
        yield f"{package.id}{name}  ({', '.join(facts)})"
        yield from indented(_copy_lines(listed))
        yield from indented(package.marks)
        yield from indented(same_files, "It has the same files as the package ")
    yield f"{counted(total, 'package')}."
    yield from warning_lines(warnings)


def _copy_lines(listed: "Listed") -> Iterator[str]:
    """Each place, and why it does not count as a good copy if it does not."""
    from bagit_hooks.packages.verdict import RESULT_WORDS

    package, copies, _ = listed
    for one in copies.states:
        notes = [] if one.result in ("ok", "never") else [RESULT_WORDS.get(one.result, one.result)]
        if one.holds not in (0, package.version.number):
            notes.append(f"last seen with version {one.holds}")
        if package.copy_at(one.shares_with):
            notes.append(f"shares its bytes with {one.shares_with}")
        yield one.place + (f"  ({', '.join(notes)})" if notes else "")


def _files(holdings: "Holdings", listed: "Listed", number: int | None) -> Outcome:
    import msgspec

    package = listed.package
    files = holdings.files(package, number)
    version = package.versions[number] if number else package.version

    def lines() -> Iterator[str]:
        yield from (f"{file.digests['sha256']}  {file.size:>12}  {file.path}" for file in files)
        yield f"{counted(version.files, 'file')} in version {version.number} of {package.id}."
        yield from map(str, package.marks)

    data = _describe(listed) | {
        "version": version.number,
        "file_count": version.files,
        "bytes": version.bytes,
        "archive": version.archive,
        "files": map(msgspec.to_builtins, files),
    }
    return Outcome(data, lines())
