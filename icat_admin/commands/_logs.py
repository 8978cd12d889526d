"""The log of the commands that keep running."""

import logging


def log_to_standard_error() -> None:
    """ICAT's own news, and only the warnings of libraries, whose news can hold secrets."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    for package in ("icat_plugin", "bagit_hooks", "tasks", "icat_admin"):
        logging.getLogger(package).setLevel(logging.INFO)
