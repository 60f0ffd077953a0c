"""The pipeline, and the running of it."""
