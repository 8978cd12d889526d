"""One module for each feature. It defines `routes(home)` and does its own access control.

It may also define `greeting(home, url)`, the lines that `icat serve` prints for it at start.
"""
