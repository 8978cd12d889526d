"""Packages in an S3 object store: a prefix with an object for each file, or one archive object."""
