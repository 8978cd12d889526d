"""Get a damaged or lost catalog back from the peers."""
