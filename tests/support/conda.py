"""Find what `scripts/install-from-conda` has installed."""

from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]


def conda_folder(name, checkout=CHECKOUT):
    """The folder with `bin/` and `lib/`. If it is not installed, the test skips with the reason."""
    folder = checkout / ".conda" / name
    if not (folder / ".installed").exists():
        reason = folder.with_suffix(".missing")
        never_tried = f".conda/{name} is not installed; `make test` installs it"
        pytest.skip(reason.read_text().strip() if reason.exists() else never_tried)
    return folder
