"""Packages as the catalog holds them: their encoding, their life cycle and their verdicts."""
