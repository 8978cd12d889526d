from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TYPE_CHECKING

import click

from icat_admin.output import Outcome, reporting, tell
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted

if TYPE_CHECKING:
    from bagit_hooks.audit_log.search import Match


@click.command("find")
@click.argument("text", metavar="TEXT...", nargs=-1, required=True)
@click.option(
    "--limit", type=click.IntRange(min=1), metavar="N", help="Show only the best N matches."
)
@reporting
def command(home: Home, text: tuple[str, ...], limit: int | None) -> Outcome:
    """Find packages and files by name, identifier or digest.

    Every word must match. Case, accents and the kind of apostrophe do not matter. The first eight
    digits of a digest are enough. Withdrawn packages and earlier versions are searched too.
    """
    import msgspec

    from bagit_hooks.audit_log.log import AuditLog
    from icat_plugin.origin import Origin

    keep = click.get_current_context().with_resource
    origin, audit_log = keep(Origin.open(home)), keep(AuditLog(home, is_optional=True))
    audit_log.list_all_files(
        origin, lambda number: tell(f"Indexing the files of {counted(number, 'package')} first.")
    )
    matches = islice(audit_log.search(origin).find(" ".join(text)), limit)
    data = {"matches": map(msgspec.to_builtins, matches), "warnings": audit_log.warnings}
    return Outcome(data, _lines(matches, limit, audit_log.warnings))


def _lines(matches: "Iterable[Match]", limit: int | None, warnings: list[str]) -> Iterator[str]:
    from icat_admin.summaries import warning_lines

    total = 0
    for match in matches:
        total += 1
        notes = [match.name] * (match.name != match.id) + ["withdrawn"] * match.withdrawn
        notes += [f"in version {match.version}"] * (not match.is_current)
        remark = f"({', '.join(notes)})" if notes else ""
        yield "  ".join(filter(None, (match.id, match.path, remark)))
    yield f"{'The best ' if total == limit else ''}{counted(total, 'match', 'matches')}."
    yield from warning_lines(warnings)
