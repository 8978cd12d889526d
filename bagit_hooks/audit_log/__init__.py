"""Audit runs: what to check next, checking it, and the record of what was found."""
