"""Gradient and old state become stress, tangent and new state."""
