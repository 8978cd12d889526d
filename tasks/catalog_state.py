"""What the jobs that open this site's catalog have in common."""

from collections.abc import Iterator
from contextlib import contextmanager

from icat_plugin.base.errors import TamperedError
from icat_plugin.base.home import Home
from icat_plugin.catalog_folder import holds_catalog
from icat_plugin.jobs.kind import AnnouncedError
from tasks.alerts.announce import CATALOG_TAMPERED, raise_alert


def has_started(home: Home) -> bool:
    """Whether the site has a catalog, or ever had one."""
    return home.files.exists(home.started_mark) or holds_catalog(home)


def once_started(home: Home, interval: float) -> float | None:
    return interval if has_started(home) else None


@contextmanager
def announcing_tampering(home: Home) -> Iterator[None]:
    """However many jobs run into a damaged catalog, it is announced once, and at once."""
    try:
        yield
    except TamperedError as error:
        raise_alert(home, CATALOG_TAMPERED, "The catalog is damaged or tampered with", str(error))
        raise AnnouncedError(str(error)) from None
