"""What sites say to each other, as docs/protocol.md defines it."""
