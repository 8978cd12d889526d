"""Who this site is, and which other sites it has enrolled."""
