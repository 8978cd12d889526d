"""Read bags as a stream, from a directory or an archive, without unpacking them."""
