"""What a user writes against, and the rules by which a model is run.

Start at `base.Model`. `dynamics` calls a model's methods on a block of particles, and checks what they return.
`validate` tries a model once before a run, to learn its `signature`. `rng` gives every random number an address, and
`wrappers` makes models from models.
"""
