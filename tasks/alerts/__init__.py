"""Tell people when something is wrong."""
