"""Archivematica's Storage Service, which says where packages are. No check relies on it."""
