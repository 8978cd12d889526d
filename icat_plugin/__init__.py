"""The authenticated catalog. It knows nothing of bags or Celery."""

from icat_plugin.errors import IcatError

__all__ = ["IcatError"]
