"""The job table, and adding a job to it. It knows nothing of Celery."""
