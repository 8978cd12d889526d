"""`icat doctor`."""

import click

from icat_admin.output import Outcome, reporting_unchecked
from icat_plugin.base.errors import EXIT_OK
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted


@click.command("doctor")
@click.option("--send-test", is_flag=True, help="Also send a test message by each alert channel.")
@reporting_unchecked
def command(home: Home, send_test: bool) -> Outcome:
    """Check the set-up, and say how to mend what is wrong."""
    from icat_admin.checks import examine
    from icat_admin.checks.alerts import send_tests

    found = [*examine(home), *(send_tests(home) if send_test else ())]
    # One bad setting can stop several checks, and is told once.
    first_told = {one.message: one for one in reversed(found)}
    diagnoses = [one for one in found if first_told[one.message] is one]
    width = max(len(one.topic) for one in diagnoses)
    lines = []
    for one in diagnoses:
        lines.append(f"{one.result:<8} {one.topic:<{width}}  {one.message}")
        if one.hint:
            lines.append(f"{'':<{width + 10}} {one.hint}")
    codes = [one.exit_code for one in diagnoses if one.result == "problem"]
    warnings = sum(one.result == "warning" for one in diagnoses)
    lines += ["", f"{counted(len(codes), 'problem')}, {counted(warnings, 'warning')}."]
    fields = ("topic", "result", "message", "hint")
    checks = [{name: getattr(one, name) for name in fields} for one in diagnoses]
    result = "problem" if codes else "warning" if warnings else "ok"
    return Outcome({"result": result, "checks": checks}, lines, min(codes, default=EXIT_OK))
