"""Whether every setting is known and well formed."""

from collections.abc import Iterator

from icat_admin.checks import Diagnosis, good
from icat_admin.settings import check_settings
from icat_plugin.base.home import Home


def check(home: Home) -> Iterator[Diagnosis]:
    """Load every section of the settings, and raise at the first mistake."""
    check_settings(home)
    if home.files.exists(home.settings_file):
        yield good("settings", f"{home.settings_file} and the ICAT_* variables are well formed.")
    else:
        yield good("settings", f"There is no {home.settings_file}, so the defaults apply.")
