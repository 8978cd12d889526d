"""Evidence about one package, which can be checked with no home and no network.

Without I/O: `contents` (the format), `chain` (the history in it), `checking`, `vouching` and
`stamps`. `export` writes evidence, `inspection` reads it, and `stamping` gets its timestamps.
`enclosed` has the format's specification, and a checker that needs no ICAT.
"""
