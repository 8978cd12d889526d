import click

from icat_admin.output import chosen_home, home_option, tell


@click.command("worker")
@home_option
@click.option(
    "--queue",
    "queues",
    multiple=True,
    type=click.Choice(["seals", "ingest", "bulk"]),
    help="Do only the jobs of this queue: `seals` has seals and other short jobs, `ingest` "
    "has new packages, and `bulk` has audits and other long jobs. May be repeated.",
)
@click.option(
    "--hash-only",
    is_flag=True,
    help="Only read packages, for a site on another machine. It needs the storage and Redis, "
    "but no catalog or key.",
)
@click.option("--supervised", is_flag=True, hidden=True)
def command(home: str | None, queues: tuple[str, ...], hash_only: bool, supervised: bool) -> None:
    """Run a worker alone, with no web server or schedule."""
    from icat_admin.commands._logs import log_to_standard_error
    from icat_admin.settings import check_settings
    from icat_admin.supervisor import follow_supervisor
    from icat_plugin.jobs.kind import Queue
    from tasks.broker.app import run_worker
    from tasks.engine.worker import site_app

    log_to_standard_error()
    good_settings = follow_supervisor() if supervised else None
    if hash_only and queues:
        raise click.UsageError("--hash-only cannot be combined with --queue.")
    if hash_only:
        from tasks.hashing.worker import hashing_app

        app, work = hashing_app(chosen_home(home)), "reads for the catalog's host"
    else:
        chosen = [queue for queue in Queue if queue in queues or not queues]
        site = chosen_home(home).for_service(check_settings, good_settings)
        app, work = site_app(site, chosen), ", ".join(chosen)
    tell(f"Working on {work}.")
    raise click.exceptions.Exit(run_worker(app))
