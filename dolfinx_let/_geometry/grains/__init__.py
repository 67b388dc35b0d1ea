"""Polycrystals: where each grain is, and how it is oriented."""
