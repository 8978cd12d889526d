"""The `icat` program: find the command, run it, and turn failures into exit codes."""

import importlib
import io
import sys
import traceback

import click

from icat_admin import commands
from icat_admin.output import home_option, report_failure
from icat_plugin.base.discovery import module_names
from icat_plugin.base.errors import (
    EXIT_USAGE,
    IcatError,
    InconclusiveError,
    UsageError,
    storage_failure,
)
from icat_plugin.base.release import VERSION

_EXIT_INTERRUPTED = 130


class _Commands(click.Group):
    """Imports only the command that is run."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name.replace("_", "-") for name in module_names(commands)]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        module = importlib.import_module(f"{commands.__name__}.{cmd_name.replace('-', '_')}")
        command: click.Command = module.command
        return command


def _show_version(context: click.Context, _: click.Parameter, is_asked: bool) -> None:
    if is_asked and not context.resilient_parsing:
        from icat_plugin.treappad import describe_kernel

        click.echo(f"{context.find_root().info_name}, version {VERSION}")
        # Not on standard output, where a script may take the last word for the version.
        click.echo(f"The catalog uses the {describe_kernel()}.", err=True)
        context.exit()


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@home_option
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version, and whether the compiled kernel is in use.",
)
def icat(home: str | None) -> None:
    """Tamper-evident fixity for BagIt and Archivematica.

    ICAT records the checksums of your packages in a catalog, and checks your copies against it.
    Start with `icat register FOLDER` and then `icat audit`, or watch `icat demo`.

    \b
    Exit codes:
      0  done, and nothing wrong was found
      1  damage or tampering, a change awaits review, or a bag was refused
      2  wrong usage or settings
      3  could not check
    """


def main(arguments: list[str] | None = None) -> int:
    """Run one command, and return its exit code. No failure escapes as an exception."""
    arguments = sys.argv[1:] if arguments is None else arguments
    as_json = "--json" in arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal that is not set to UTF-8 cannot show every name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return icat.main(arguments, prog_name="icat", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return EXIT_USAGE
    except click.ClickException as error:
        context = getattr(error, "ctx", None)
        hint = f"See `{context.command_path if context else 'icat'} --help`."
        return report_failure(UsageError(error.format_message(), hint), as_json)
    except click.Abort:
        report_failure(IcatError("Interrupted.", "Run the command again to continue."), as_json)
        return _EXIT_INTERRUPTED
    except IcatError as error:
        return report_failure(error, as_json)
    except OSError as error:
        return report_failure(storage_failure(error), as_json)
    except Exception as error:  # noqa: BLE001 - Python would exit with 1, which means damage
        traceback.print_exc()
        hint = "This is a fault in ICAT, and says nothing about your files. Please report it."
        return report_failure(InconclusiveError(f"Unexpected failure: {error!r}", hint), as_json)
