"""Unattended work on Celery: jobs, schedule and alerts."""
