"""The fixity report. `making` finds the facts, and each format is a module that spells them."""
