"""Bags and the platforms that hold them, with the hooks that ingest code calls."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bagit_hooks.hooks import (
        InvalidBagError,
        audit_bag,
        on_bag_ingested,
        on_fixity_check,
        register_bag,
    )

__all__ = ["InvalidBagError", "audit_bag", "on_bag_ingested", "on_fixity_check", "register_bag"]


def __getattr__(name: str) -> object:
    # Every command imports this package, and most need none of what the hooks import.
    if name in __all__:
        from bagit_hooks import hooks

        return getattr(hooks, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
