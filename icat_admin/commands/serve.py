import click

from icat_admin.output import chosen_home, home_option


@click.command("serve")
@home_option
@click.option(
    "--host",
    metavar="ADDRESS",
    help="The address to listen on. Default: the setting web.host, else 127.0.0.1.",
)
@click.option(
    "--port",
    metavar="PORT",
    type=click.IntRange(0, 65535),
    help="The port to listen on; 0 picks a free one. Default: web.port, else 8470.",
)
@click.option("--no-worker", is_flag=True, help="Leave the jobs to `icat worker`.")
def command(home: str | None, host: str | None, port: int | None, no_worker: bool) -> None:
    """Run the whole site: web server, worker and schedule."""
    from msgspec.structs import replace

    from icat_admin.commands._logs import log_to_standard_error
    from icat_admin.web.server import serve
    from icat_admin.web.settings import web_settings

    site = chosen_home(home)
    saved = web_settings(site)
    settings = replace(saved, host=host or saved.host, port=saved.port if port is None else port)
    log_to_standard_error()
    serve(site, settings, with_worker=not no_worker)
