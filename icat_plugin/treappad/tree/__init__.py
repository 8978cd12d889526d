"""The tree on disk: read it, scan it, and merge changes into it."""
