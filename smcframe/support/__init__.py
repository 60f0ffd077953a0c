"""Helpers that every layer may use: checks of options (`validation`), of paths and of memory, and Ctrl-C."""
