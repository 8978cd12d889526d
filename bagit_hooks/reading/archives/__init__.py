"""Read the members of tar, zip and 7z archives."""
