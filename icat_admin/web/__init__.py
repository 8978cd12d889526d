"""The web server: pages, hooks, the peer protocol and metrics."""
