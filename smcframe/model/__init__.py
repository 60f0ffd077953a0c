"""What a user writes against, and the rules by which a model is run."""
