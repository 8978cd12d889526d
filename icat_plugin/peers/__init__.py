"""Other institutions as verifiers and preservers of a catalog. See docs/protocol.md."""
