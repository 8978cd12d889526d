"""Whether pip still lists release 0.1, which has another name and claims the same files."""

import shlex
import sys
from collections.abc import Iterator
from importlib.metadata import distributions

from icat_admin.checks import Diagnosis, warning
from icat_plugin.base.home import Home


def check(home: Home) -> Iterator[Diagnosis]:
    """Warn of release 0.1. An unrelated project is also called `icat`, and is left alone."""
    scripts = (script for found in distributions(name="icat") for script in found.entry_points)
    if any(script.module == "icat_admin.cli" for script in scripts):
        pip = f"{shlex.quote(sys.executable)} -m pip"
        yield warning(
            "installation",
            "Release 0.1 is still installed, as `icat`. It shares files with this release, "
            "so removing it alone would break ICAT.",
            f"Stop ICAT, and run `{pip} uninstall icat icat-plugin`. Then install ICAT again.",
        )
