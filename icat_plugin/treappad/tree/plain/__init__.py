"""The tree in plain Python. It defines the behaviour, and serves where no kernel was compiled.

`stored` parses bytes and trusts none, `verified` compares what they hash to with what they should,
and `merge` writes. The kernel has a file of the same name for each.
"""
