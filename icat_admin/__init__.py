"""The command line and the web server: parse, call, print."""
