"""What runs jobs: the runner, the schedule, the broker and the Celery app."""
