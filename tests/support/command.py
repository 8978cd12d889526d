"""Run `icat` as a user would, in a process of its own."""

import contextlib
import io
import json
import os
import subprocess
import sys
from dataclasses import dataclass

ICAT = [sys.executable, "-P", "-m", "icat_admin"]


@dataclass
class Run:
    code: int
    out: str
    err: str

    def __post_init__(self):
        # A crash has an exit code that some tests expect for other reasons.
        assert "Traceback" not in self.err, self.err

    @property
    def json(self):
        return json.loads(self.out)


def icat_here(home, *arguments):
    """Run a command in this process, which is much quicker."""
    from icat_admin.cli import main

    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main(["--home", str(home), *map(str, arguments)])
    return Run(code, out.getvalue(), err.getvalue())


def icat(home, *arguments, env=None, typed=""):
    done = subprocess.run(
        [*ICAT, *map(str, arguments)],
        env={**os.environ, "ICAT_HOME": str(home), **(env or {})},
        input=typed,
        capture_output=True,
        text=True,
        timeout=240,
    )
    return Run(done.returncode, done.stdout, done.stderr)
