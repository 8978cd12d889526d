import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.home import Home


@click.command("init")
@click.option("--name", metavar="NAME", help="What peers and reports call this site.")
@click.option(
    "--url",
    metavar="URL",
    help="The address at which other sites reach this one, if it is to be their peer.",
)
@click.option(
    "--partitions",
    type=int,
    metavar="K",
    help="Split the catalog into K trees, from 1 to 64, to use several processors. With more "
    "than 1, your peers need a release later than 0.1. You cannot change K once the "
    "catalog has started. Default: 1.",
)
@reporting
def command(home: Home, name: str | None, url: str | None, partitions: int | None) -> Outcome:
    """Set up a home, with the site's name and signing key.

    This is optional: the first `icat register` does it too. Only that command starts the catalog.
    """
    from icat_plugin.peers.identity.site import set_up_site

    site = set_up_site(home, name, url, partitions=partitions)
    lines = [
        f"The site {site.name} has its home in {home.path}.",
        *([f"Its catalog is split into {site.partitions} trees."] if (partitions or 1) > 1 else []),
        f"Settings, if you need any, go in {home.settings_file}.",
        "Next: `icat register FOLDER` registers the bags in a folder.",
    ]
    return Outcome({"home": str(home.path), "name": site.name, "url": site.url}, lines)
