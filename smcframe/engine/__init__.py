"""The one filter loop, its state and its summaries. It knows the five interfaces, never a concrete part."""
