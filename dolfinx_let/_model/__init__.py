"""Which material is where, and how that is put on cells."""
