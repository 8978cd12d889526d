"""What can be done to packages, with one module or folder for each command.

The others are shared: `session` opens the catalog and writes to it, `examine` judges a copy,
`admission` decides on a new bag, and `amending` serves the commands that change a package.
"""
