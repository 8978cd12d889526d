"""Archivematica's Storage Service, which is asked where packages are and believed in nothing."""
