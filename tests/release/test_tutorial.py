"""The tutorial's commands run word for word in one shell, and print what the page shows."""

import os
import re
import shutil
import sys
from pathlib import Path

import httpx

from tests.support.servers import Process, free_port

PAGE = Path(__file__).parents[2] / "docs/tutorial.md"
_STEP = re.compile(r"^```sh\n(.*?)^```\n(?:\n```text\n(.*?)^```$)?", re.M | re.S)
_END_OF_STEP = "-- end of step --\n"
_SHOWN_HOME = "/home/you"


def reader_at(home, steps, port):
    """A shell that runs the steps as a user whose home folder is `home`."""
    (home / "icat-tutorial").mkdir()
    script = "".join(f"{commands}echo {_END_OF_STEP}" for commands, _ in steps)
    variables = {
        "HOME": home,
        "LOGNAME": "you",
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "ICAT_WEB_PORT": port,
    }
    return Process([shutil.which("bash"), "-c", script], variables, "Serving at", home)


def comparable(outputs):
    """The lines of each output, without what differs between two runs.

    Each distinct digest becomes a number, so a token that the page repeats must be repeated.
    The lines are sorted, since ICAT reads several bags at once.
    """
    digests = {}

    def number(found):
        return f"<digest {digests.setdefault(found[0], len(digests))}>"

    def lines(text):
        text = re.sub(r"\b[0-9a-f]{64}\b", number, text)
        text = re.sub(r"\d{4}-\d\d-\d\d [\d:,]+|\d{8}T\d{6}Z-[0-9a-f]+", "<time>", text)
        return sorted(text.splitlines())

    return [lines(text) for text in outputs]


def test_the_tutorial_runs_as_it_is_written(tmp_path):
    # The install needs a package index. The environment of the tests stands for it.
    (install, _), *steps = _STEP.findall(PAGE.read_text())
    assert "pip install" in install
    home, port = tmp_path.resolve(), free_port()
    shell = reader_at(home, steps, port).start()
    try:
        *printed, serving = shell.log.replace(str(home), _SHOWN_HOME).split(_END_OF_STEP)
        url = f"http://127.0.0.1:{port}"
        assert f"Serving at {url}" in serving
        password = (home / "icat-tutorial/icat-home/admin-token").read_text().strip()
        overview = httpx.get(
            url, headers={"Authorization": f"Bearer {password}"}, trust_env=False, timeout=60
        )
    finally:
        shell.kill()

    *steps, (serve, _) = steps
    assert serve == "icat serve\n"
    shown = comparable(output for _, output in steps)
    for (commands, _), found, expected in zip(steps, comparable(printed), shown, strict=True):
        assert found == expected, commands
    assert "No damage found" in overview.text
