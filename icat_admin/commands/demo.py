import os
import signal
from pathlib import Path

import click

from icat_admin.output import Outcome, reporting_unchecked, wants_json
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible


@click.command("demo")
@click.option(
    "--alone",
    is_flag=True,
    help="Use a pin instead of peers. Also show an old catalog being put back.",
)
@reporting_unchecked
def command(_home: Home, alone: bool) -> Outcome:
    """Watch ICAT catch a forgery, in a temporary folder.

    It forges a bag and its catalog. It starts four sites on this machine, or none with --alone. It
    touches neither your home nor your settings.
    """
    import tempfile

    from icat_admin.demo.story import Story

    as_json = wants_json()

    def say(line: str, is_heading: bool) -> None:
        click.secho("\n" * is_heading + visible(line), bold=is_heading, err=as_json)

    # The demo's sites must not take this site's broker, mail server or list of peers for theirs.
    for variable in [name for name in os.environ if name.startswith("ICAT_")]:
        del os.environ[variable]
    # Ending by an exception stops the peers and removes the folder.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="icat-demo-") as folder:
        story = Story(Path(folder).resolve(), say)
        found = story.play_alone() if alone else story.play()
    if alone:
        return Outcome(found, ["", "The pin caught both. The demo's folder is removed."])
    return Outcome(found, ["", "The forgery was caught. The demo's sites are stopped and removed."])
