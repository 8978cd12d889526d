"""Evidence about one package, which can be checked with no home and no network.

Without I/O: `contents` (the format), `chain` (the history in it), `checking`, `vouching`.
`export` writes evidence, and `inspection` reads it. docs/evidence.md defines the format.
"""
