"""Saving a run as it goes, and carrying it on.

Start at `checkpointer`, which the filter calls between steps. `snapshot` turns the filter's state into arrays, and
`commits` writes them so that a kill loses nothing. `compatibility` and `fingerprint` refuse a folder that another job
made. `segments` holds the history of clouds, `task_store` serves jobs of many runs, and `loading` reads results.
"""
