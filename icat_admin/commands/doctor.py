import click

from icat_admin.output import Outcome, reporting_unchecked
from icat_plugin.base.errors import EXIT_OK
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted


@click.command("doctor")
@click.option(
    "--send-test",
    is_flag=True,
    help="Also send a test alert, by e-mail and webhook if they are set up.",
)
@reporting_unchecked
def command(home: Home, send_test: bool) -> Outcome:
    """Check the set-up, and say how to mend what is wrong.

    It looks at the stores, and contacts the peers and services that the site uses.
    """
    from icat_admin.checks import examine, graded
    from icat_admin.checks.alerts import send_tests
    from tasks.alerts.look import site_standing

    found = [*examine(home), *(send_tests(home) if send_test else ())]
    # After the checks, which keep what they learn.
    standing = site_standing(home)
    found += [graded(one) for one in standing.concerns if one.level != "notice"]
    # One bad setting can stop several checks, and is told once.
    first_told = {one.message: one for one in reversed(found)}
    diagnoses = [one for one in found if first_told[one.message] is one]
    rows = [(one.result, one.topic, one.message, one.hint) for one in diagnoses]
    notices = [one for one in standing.concerns if one.level == "notice"]
    width = max(len(topic) for topic in ("standing", *(one.topic for one in diagnoses)))
    lines = []
    for grade, topic, message, hint in (
        *rows,
        *(("notice", "standing", one.message, one.hint) for one in notices),
    ):
        lines.append(f"{grade:<8} {topic:<{width}}  {message}")
        if hint:
            lines.append(f"{'':<{width + 10}} {hint}")
    codes = [one.exit_code for one in diagnoses if one.result == "problem"]
    warnings = sum(one.result == "warning" for one in diagnoses)
    lines += [
        "",
        standing.lines()[0],
        f"{counted(len(codes), 'problem')}, {counted(warnings, 'warning')}.",
    ]
    fields = ("topic", "result", "message", "hint")
    checks = [{name: getattr(one, name) for name in fields} for one in diagnoses]
    result = "problem" if codes else "warning" if warnings else "ok"
    data = {"result": result, "checks": checks, **standing.as_json()}
    return Outcome(data, lines, min(codes, default=EXIT_OK))
