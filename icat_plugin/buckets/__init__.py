"""Locked buckets, which hold this site's tokens and change sets where nobody can remove them."""
