"""Unit cells, load paths and effective properties."""
