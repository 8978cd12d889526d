"""Install release 0.1 from its commit, and run it with this environment's libraries."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

COMMIT = "1c26c65"
CHECKOUT = Path(__file__).parents[2]

_VERIFY = """
import sys, icat_plugin
installed, home, token = sys.argv[1:]
assert icat_plugin.__file__.startswith(installed), icat_plugin.__file__
with icat_plugin.Catalog.open(home) as catalog:
    assert str(catalog.verify(deep=True, expect=token)) == token
"""


def is_in_history():
    """A shallow clone or a source package does not have the commit."""
    asked = ["git", "-C", CHECKOUT, "cat-file", "-e", COMMIT]
    return (CHECKOUT / ".git").exists() and not subprocess.run(asked).returncode


def install(folder):
    """Install into a folder, unless that was done before. It downloads nothing."""
    folder = folder.resolve()
    if not (folder / "icat_plugin").exists():
        with tempfile.TemporaryDirectory() as scratch:
            source = Path(scratch, "icat.tar")
            subprocess.run(["git", "-C", CHECKOUT, "archive", "-o", source, COMMIT], check=True)
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-index"]
            subprocess.run([*pip, "--no-build-isolation", "--target", folder, source], check=True)
    return folder


def python(installed, *arguments):
    """Run Python with the release ahead of this checkout on its path."""
    environment = os.environ | {"PYTHONPATH": f"{installed}{os.pathsep}{CHECKOUT}"}
    subprocess.run([sys.executable, "-P", *arguments], env=environment, check=True)


def verify(installed, home, token):
    """Have the release read every byte of a catalog, and replay it up to a token."""
    python(installed, "-c", _VERIFY, installed, home, str(token))
