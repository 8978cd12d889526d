"""Get a damaged or lost catalog back from the peers or a locked bucket."""
