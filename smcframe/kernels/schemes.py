"""The resampling schemes that have kernels, by number. They stand apart because the kernels are slow to import."""

GRID, MULTINOMIAL, RESIDUAL, HILBERT = range(4)
HILBERT_ROWS = 12
"""The most rows of the state by which particles are put in the order of a Hilbert curve."""
RANDOM_OFFSET, OWN_OFFSETS = 2.0, -1.0
"""In place of a grid's fixed offset: one uniform draw for all its points, and one for each."""
