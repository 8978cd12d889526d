"""The log of the commands that keep running."""

import logging


def log_to_standard_error() -> None:
    """Log ICAT's own messages, but only the warnings of libraries: the rest may hold secrets."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    for package in ("icat_plugin", "bagit_hooks", "tasks", "icat_admin"):
        logging.getLogger(package).setLevel(logging.INFO)
