"""Other institutions as witnesses and keepers of a catalog. See docs/protocol.md."""
