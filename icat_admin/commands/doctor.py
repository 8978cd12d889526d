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
    first_told = {finding.message: finding for finding in reversed(found)}
    findings = [finding for finding in found if first_told[finding.message] is finding]
    width = max(len(finding.topic) for finding in findings)
    lines = []
    for finding in findings:
        lines.append(f"{finding.result:<8} {finding.topic:<{width}}  {finding.message}")
        if finding.hint:
            lines.append(f"{'':<{width + 10}} {finding.hint}")
    codes = [finding.exit_code for finding in findings if finding.result == "problem"]
    warnings = sum(finding.result == "warning" for finding in findings)
    lines += ["", f"{counted(len(codes), 'problem')}, {counted(warnings, 'warning')}."]
    fields = ("topic", "result", "message", "hint")
    checks = [{name: getattr(finding, name) for name in fields} for finding in findings]
    result = "problem" if codes else "warning" if warnings else "ok"
    return Outcome({"result": result, "checks": checks}, lines, min(codes, default=EXIT_OK))
