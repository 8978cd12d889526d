"""The tree on disk: read it, scan it, and merge changes into it.

`reading.Tree` is one snapshot's tree. It works through the interface `nodes.Nodes`, which `plain`
defines in Python and the optional `kernel` repeats in compiled code.
"""
