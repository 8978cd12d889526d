"""Plain folders: packages that are no bags, and the checksum lists that came with them."""
