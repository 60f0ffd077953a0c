"""Series, their dates and their files."""
