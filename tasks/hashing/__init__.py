"""Scale-out: workers on other machines read packages, over Redis, for the catalog's host."""
