import click

from icat_admin.output import Outcome, reporting
from icat_plugin.base.home import Home


@click.command("init")
@click.option("--name", help="What peers and reports call this site.")
@click.option("--url", help="Where other sites reach this one, if it is to serve them.")
@click.option(
    "--partitions",
    type=int,
    metavar="K",
    help="Split the catalog into K trees, from 1 to 64, to use several processors. With more "
    "than 1, your peers need a release later than 0.1. It cannot change once the catalog starts.",
)
@reporting
def command(home: Home, name: str | None, url: str | None, partitions: int | None) -> Outcome:
    """Set up a home: the site's name and signing key.

    The first `icat register` does this too, and it alone starts the catalog.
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
