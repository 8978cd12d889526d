"""Runs the jobs: the runner, the schedule, and the worker that holds them."""
