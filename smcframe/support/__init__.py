"""Helpers that every layer may use: checks of options (`validation`), paths and memory, Ctrl-C, and old pickles."""
