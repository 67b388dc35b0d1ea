"""Shapes, as level sets."""
