"""Summaries of a weighted cloud."""
