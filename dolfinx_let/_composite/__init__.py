"""Which material or laminate acts at which points, and their state."""
