"""What is hashed and written, as docs/format.md defines it. No I/O."""
