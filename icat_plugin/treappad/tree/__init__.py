"""The tree on disk: read it, scan it, and merge changes into it.

`forest.Forest` is one snapshot, with a `reading.Tree` for each partition. A tree works through the
interface `nodes.Nodes`, which `plain` defines in Python and the optional `kernel` repeats.
"""
