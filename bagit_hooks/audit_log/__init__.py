"""The audit log: the results, the index of packages, and which copies are due."""
