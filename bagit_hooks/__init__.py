"""Bags and the platforms that hold them. Ingest code calls `register_bag` and `audit_bag`."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bagit_hooks.hooks import audit_bag, register_bag

__all__ = ["audit_bag", "register_bag"]


def __getattr__(name: str) -> object:
    # Every command imports this package, and most need none of what the hooks import.
    if name in __all__:
        from bagit_hooks import hooks

        return getattr(hooks, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
