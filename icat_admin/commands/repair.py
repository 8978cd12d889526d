from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from icat_admin.commands._options import confirm, yes_option
from icat_admin.output import Outcome, reporting
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted

if TYPE_CHECKING:
    from bagit_hooks.operations.repair import PackagePlan, Repaired, RepairReport
    from bagit_hooks.operations.repair.plan import Step

_NOTHING_KNOWN = (
    "No copy is known to be damaged, and none was read. "
    "Run `icat audit` to find out, or name a package."
)


@click.command("repair")
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option(
    "--dry-run", is_flag=True, help="Change nothing. Show the plan, with a digest for --reviewed."
)
@click.option(
    "--reviewed",
    metavar="DIGEST",
    multiple=True,
    help="Carry out only the plan with this digest, without asking. You need it to replace a "
    "copy of an earlier version. May be repeated.",
)
@yes_option
@reporting
def command(
    home: Home, ids: tuple[str, ...], dry_run: bool, reviewed: tuple[str, ...], yes: bool
) -> Outcome:
    """Mend damaged and missing copies from the other copies.

    With no ID it takes every package that is known to be damaged. It shows its plan and asks first.
    It keeps what it replaces, and writes only in stores that have `repair = true`.
    """
    from bagit_hooks.operations import repair
    from bagit_hooks.operations.session import local_user
    from icat_admin.progress import byte_progress

    if dry_run and reviewed:
        raise UsageError(
            "--dry-run cannot be combined with --reviewed.", "--reviewed carries out a plan."
        )
    with byte_progress("Checking") as progress:
        plan = repair.make_plan(
            home, ids, who=local_user(), progress=progress, log_results=not dry_run
        )
    report = repair.preview(plan)
    if not dry_run:
        confirmed = repair.confirm(plan, reviewed)
        ready = (one for one in plan.packages if one.package.id not in confirmed.held_back)
        if any(copy.will_write for one in ready for copy in one.copies):
            confirm(_packages(report), "Carry out this plan?", yes or bool(reviewed))
        with byte_progress("Repairing") as progress:
            report = repair.carry_out(home, confirmed, who=local_user(), progress=progress)
    return Outcome(_data(report), _lines(report, dry_run), report.exit_code)


def _by_package(report: "RepairReport") -> "Iterator[tuple[PackagePlan, list[Repaired]]]":
    copies = iter(report.copies)
    return ((one, [next(copies) for _ in one.copies]) for one in report.plan.packages)


def _data(report: "RepairReport") -> dict[str, object]:
    import msgspec

    def entries() -> Iterator[dict[str, object]]:
        for package, copies in _by_package(report):
            shared = {
                "digest": package.digest,
                "needs_review": package.needs_review,
                "additions": package.additions,
                "unread": package.unread,
            }
            yield from (_entry(one) | shared for one in copies)

    return msgspec.structs.asdict(report.catalog) | {"packages": entries()}


def _entry(one: "Repaired") -> dict[str, object]:
    fields = ("path", "source", "action", "source_path")
    return {
        "id": one.id,
        "place": one.plan.copy.place,
        "result": one.result,
        "files": [{name: getattr(step, name) for name in fields} for step in one.plan.steps],
        "lost": one.plan.lost,
        "written": one.was_written,
        "kept": one.kept,
        "check": one.verdict.result,
        "cause": one.verdict.cause,
        "cause_code": one.verdict.cause_code,
        "errors": one.errors,
        "doubts": one.plan.doubts,
        "by_hand": one.plan.by_hand,
    }


def _lines(report: "RepairReport", is_dry_run: bool) -> Iterator[str]:
    from icat_admin.summaries import tally, warning_lines

    yield from _packages(report)
    if report.copies:
        results = tally(Counter(one.result for one in report.copies))
        yield f"{counted(len(report.copies), 'copy', 'copies')}: {results}."
    else:
        yield _NOTHING_KNOWN
    if is_dry_run and any(one.plan.will_write for one in report.copies):
        yield "Nothing was changed. To carry out this plan, leave out --dry-run."
    yield f"Token: {report.catalog.token}"
    yield from warning_lines(report.catalog.warnings)


def _packages(report: "RepairReport") -> Iterator[str]:
    for package, copies in _by_package(report):
        is_open = any(one.plan.steps and not one.was_written for one in copies)
        if package.additions and any(one.result in ("planned", "refused") for one in copies):
            yield f"Later additions to the record of {package.package.id}. Is each of them genuine?"
            yield from (f"    {line}" for line in package.additions)
        for one in copies:
            yield from _copy(one)
        yield from (f"Not audited now: {place}" for place in package.unread)
        if is_open and package.needs_review:
            yield f"If this plan is right, carry it out with --reviewed {package.digest}"
        elif is_open:
            yield f"The digest of this plan: {package.digest}"
        yield ""


def _copy(one: "Repaired") -> Iterator[str]:
    from icat_admin.summaries import headline, indented

    plan = one.plan
    is_partial = one.was_written and one.result == "refused"
    yield headline("UNFINISHED" if is_partial else one.result, one.id, plan.copy.place)
    yield from indented(filter(None, [one.verdict.summary()]))
    steps = map(_step, plan.steps)
    # A person who must follow the plan needs all of it.
    yield from (f"    {step}" for step in steps) if plan.by_hand else indented(steps)
    yield from indented(filter(None, plan.lost), "no source: ")
    yield from indented(() if one.was_written else plan.doubts, "Caution: ")
    yield from indented((*one.errors, *plan.by_hand))
    if one.kept:
        yield f"    The old bytes are kept in {one.kept}"


def _step(step: "Step") -> str:
    if not step.source:
        return f"{step.action.replace('-', ' ')}: {step.path}"
    origin = (
        step.source if step.source_path == step.path else f"{step.source_path} in {step.source}"
    )
    return f"{step.action + ':':<10} {step.path or 'the whole archive'}, from {origin}"
