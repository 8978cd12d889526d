from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import click

from icat_admin.commands._options import expect_option
from icat_admin.output import Outcome, reporting, tampering
from icat_plugin.base.errors import EXIT_INCONCLUSIVE, EXIT_OK, TamperedError
from icat_plugin.base.home import Home

if TYPE_CHECKING:
    from icat_plugin.treappad import Token

_CONCLUSIONS = {
    "ok": "The catalog is verified.",
    "unwitnessed": "The catalog is consistent, but vouches only for itself.",
    "inconclusive": "Inconclusive: too few verifiers answered, or a bucket could not confirm it.",
}


@click.command("verify")
@click.option(
    "--deep",
    is_flag=True,
    help="Also read the whole catalog, and check that each snapshot only added to the one before.",
)
@expect_option
@reporting
def command(home: Home, deep: bool, expect: "Token | None") -> Outcome:
    """Check that the catalog itself has not been altered.

    It compares the catalog with what is kept outside the home: the pin, the locked buckets, the
    verifiers, or a token that you give. It reads no package.
    """
    from icat_admin.progress import step_progress
    from icat_admin.summaries import agreement_lines, bucket_lines, warning_lines
    from icat_plugin.origin import Origin
    from tasks.alerts.look import Look

    try:
        with Origin.open(home) as origin, step_progress("Verifying") as progress:
            verified = origin.verify(deep, expect, progress)
        if deep:
            # This recomputes what `status` takes from stored results, and keeps what it finds.
            with Look(home, is_thorough=True) as look:
                concerns = [one for one in look.standing.concerns if one.code == "results_lost"]
            verified = replace(
                verified, warnings=(*verified.warnings, *(c.message for c in concerns))
            )
    except TamperedError as error:
        return tampering(error, result="tampered", snapshot=None, witnessed=None, preserved=None)
    data = {
        "result": verified.result,
        "token": str(verified.token),
        "snapshot": verified.token.number,
        "witnessed": verified.witnessed,
        "preserved": verified.preserved,
        "buckets": [asdict(one) for one in verified.buckets],
        "warnings": verified.warnings,
    }
    lines = [
        _CONCLUSIONS[verified.result],
        f"Token: {verified.token}",
        *agreement_lines(verified.witnessed, verified.preserved),
        *bucket_lines(verified.buckets),
        *warning_lines(verified.warnings),
    ]
    return Outcome(data, lines, EXIT_INCONCLUSIVE if verified.result == "inconclusive" else EXIT_OK)
