"""A model as machine code."""
