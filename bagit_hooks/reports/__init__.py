"""The fixity report. `gathering` finds the facts, and each format is a module that spells them."""
