"""Calls that make many runs."""
