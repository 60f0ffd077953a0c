"""Calls that make many runs, such as a search or `run_many`.

Start at `runner.Job`, which deals tasks to an executor and shows progress. `task_log` keeps the values of finished
tasks in the checkpoint, and `collection` takes in several series.
"""
