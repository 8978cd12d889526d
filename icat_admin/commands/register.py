import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home


@click.command("register")
@click.argument(
    "paths", metavar="PATH...", nargs=-1, required=True, type=click.Path(readable=False)
)
@click.option("--id", "package_id", metavar="ID", help="The id to give a single package.")
@click.option("--folder", is_flag=True, help="Take each PATH as one package, even if it is no bag.")
@click.option(
    "--no-seal",
    is_flag=True,
    help="Do not seal now. The packages are saved and audited, but no token covers them "
    "until the next seal.",
)
@click.option(
    "--queue", is_flag=True, help="Leave the work to a worker, and print the jobs' numbers."
)
@click.option(
    "--as-found",
    is_flag=True,
    help="Register an invalid bag just as it is, and mark it. Needs --reason.",
)
@click.option("--reason", metavar="TEXT", help="Why you register it --as-found.")
@click.option(
    "--volume",
    metavar="LABEL",
    help="The label of the tape or disk that is mounted, in an offline store.",
)
@reporting
def command(
    home: Home,
    paths: tuple[str, ...],
    package_id: str | None,
    folder: bool,
    no_seal: bool,
    queue: bool,
    as_found: bool,
    reason: str | None,
    volume: str | None,
) -> Outcome:
    """Add bags or plain folders to the catalog.

    PATH is a bag, as a folder or an archive, or a folder to search for bags. ICAT validates each
    bag, records the digests of its files, and then seals. One bad bag does not stop the rest, and
    repeating the command changes nothing.
    """
    from bagit_hooks.operations.admission import check_id
    from bagit_hooks.operations.register import find_candidates, on_labelled_volume, register
    from bagit_hooks.operations.searching import Skipped
    from bagit_hooks.operations.session import local_user
    from icat_admin.progress import byte_progress
    from icat_admin.summaries import registration_outcome

    if as_found != bool(reason):
        raise UsageError("--as-found and --reason go together.", "Give both, or neither.")
    if queue and (as_found or no_seal):
        raise UsageError("--queue cannot be combined with --as-found or --no-seal.")
    if volume is not None:
        if queue:
            raise UsageError("--queue cannot be combined with --volume.")
        paths = tuple(on_labelled_volume(home, paths, volume))
    if package_id is not None:
        check_id(package_id)
    if queue:
        return _queue(home, paths, package_id, local_user(), folder)
    skipped: list[Skipped] = []
    candidates = find_candidates(home, paths, package_id, as_folders=folder, skipped=skipped)
    with byte_progress("Registering") as progress:
        registration = register(
            home,
            candidates,
            who=local_user(),
            seal=not no_seal,
            as_found=reason or "",
            progress=progress,
            skipped=skipped,
        )
    return registration_outcome(registration)


def _queue(
    home: Home, paths: tuple[str, ...], package_id: str | None, who: str, as_folders: bool
) -> Outcome:
    from tasks.engine.queueing import queue_registration

    jobs = queue_registration(home, paths, package_id, who, as_folders)
    lines = [f"Queued as job {job.id}: {path}" for job, path in zip(jobs, paths, strict=True)]
    lines.append("`icat serve` or `icat worker` does the work, and `icat jobs` shows how it goes.")
    return Outcome({"jobs": [job.id for job in jobs]}, lines)
