"""Compiled loops: random numbers, exp and log, weights and resampling."""
