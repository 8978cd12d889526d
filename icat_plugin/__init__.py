"""The authenticated catalog. It knows nothing of bags or Celery.

The names in `__all__` are the public ones. The modules are private and may change.
"""

from typing import TYPE_CHECKING

from icat_plugin.base.errors import (
    IcatError,
    InconclusiveError,
    KeyExistsError,
    NotFoundError,
    TamperedError,
    UsageError,
)

if TYPE_CHECKING:
    from icat_plugin.catalog import Catalog

__all__ = [
    "Catalog",
    "IcatError",
    "InconclusiveError",
    "KeyExistsError",
    "NotFoundError",
    "TamperedError",
    "UsageError",
]


def __getattr__(name: str) -> object:
    # Imported on first use, so that `icat --help` does not wait for it.
    if name == "Catalog":
        from icat_plugin.catalog import Catalog

        return Catalog
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
